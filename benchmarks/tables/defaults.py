"""Table 2 and Figures 3 and 4 of Berentsen, Bulla, Maruotti and Støve."""

from typing import NamedTuple

import pandas as pd

import jaxcredit as jc

NAMES = [
    *(f"{field}[{regime}]" for field in ("persistence", "contagion", "intercept") for regime in (1, 2)),
    *("transition[1,1]", "transition[2,2]", "stationary[1]"),
]


class PublishedCell(NamedTuple):
    """One cell of Table 2. Each list is in the order of NAMES."""

    bias: list[float]
    std_dev: list[float]
    mean_error: list[float]


# By case and length.
PAPER = {
    (1, 200): PublishedCell(
        bias=[0.0142, 0.0151, -0.0127, -0.0167, -0.0070, 0.0028, -0.0018, -0.0064, 0.0200],
        std_dev=[0.1322, 0.1328, 0.2042, 0.1275, 0.1533, 0.0987, 0.0253, 0.0286, 0.1256],
        mean_error=[0.1223, 0.1102, 0.1865, 0.1110, 0.1510, 0.0960, 0.0233, 0.0244, 0.1251],
    ),
    (1, 500): PublishedCell(
        bias=[0.0005, 0.0029, 0.0011, -0.0013, -0.0095, -0.0067, 0.0002, -0.0030, 0.0146],
        std_dev=[0.0743, 0.0708, 0.1135, 0.0705, 0.1005, 0.0606, 0.0154, 0.0167, 0.0901],
        mean_error=[0.0726, 0.0654, 0.1117, 0.0661, 0.1020, 0.0599, 0.0147, 0.0152, 0.0886],
    ),
    (1, 1000): PublishedCell(
        bias=[0.0017, -0.0020, 0.0033, 0.0059, -0.0060, -0.0123, 0.0010, -0.0015, 0.0125],
        std_dev=[0.0512, 0.0478, 0.0784, 0.0474, 0.0712, 0.0408, 0.0106, 0.0111, 0.0658],
        mean_error=[0.0503, 0.0452, 0.0774, 0.0459, 0.0728, 0.0416, 0.0104, 0.0106, 0.0659],
    ),
    (2, 200): PublishedCell(
        bias=[-0.0358, 0.0091, -0.0091, -0.0331, 0.0917, 0.0680, -0.0059, -0.0016, 0.0115],
        std_dev=[0.2611, 0.1539, 0.1439, 0.1298, 0.4761, 0.2268, 0.0881, 0.0569, 0.1478],
        mean_error=[0.2048, 0.1367, 0.1283, 0.1190, 0.3748, 0.2076, 0.0663, 0.0498, 0.1458],
    ),
    (2, 500): PublishedCell(
        bias=[-0.0036, 0.0004, 0.0060, -0.0120, -0.0014, 0.0334, 0.0045, -0.0019, 0.0290],
        std_dev=[0.1508, 0.0968, 0.0913, 0.0883, 0.2746, 0.1427, 0.0513, 0.0379, 0.1051],
        mean_error=[0.1413, 0.0911, 0.0864, 0.0852, 0.2505, 0.1343, 0.0437, 0.0329, 0.1029],
    ),
    (2, 1000): PublishedCell(
        bias=[0.0034, -0.0021, 0.0116, -0.0006, -0.0271, 0.0063, 0.0085, 0.0010, 0.0268],
        std_dev=[0.1055, 0.0672, 0.0685, 0.0642, 0.1820, 0.0926, 0.0320, 0.0219, 0.0775],
        mean_error=[0.1036, 0.0654, 0.0647, 0.0634, 0.1789, 0.0928, 0.0306, 0.0224, 0.0768],
    ),
}


def tables(options):
    cells = {}
    fits = {}
    for (case, length), published in PAPER.items():
        study = jc.defaults.study(case=case, length=length, replicates=options.replicates, seed=options.seed)
        ours = study.table().loc[NAMES]
        columns = {}
        for name, values in published._asdict().items():
            columns |= {name: ours[name], f"paper_{name}": values}
        cells[case, length] = pd.DataFrame(columns)
        fits[case, length] = {"failed": study.failed, "on_bound": int(study.outcomes["on_bound"].sum())}
        if length == 500:  # Figure 3 shows case 1, and Figure 4 case 2
            jc.report.plot_study(study).savefig(options.out / f"defaults-figure-{case + 2}.png", dpi=130)
    yield "table-2", pd.concat(cells, names=["case", "length"])
    yield "failures", pd.DataFrame(fits).T.rename_axis(["case", "length"])
