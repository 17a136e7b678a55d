"""Where the `jaxcredit` command starts."""

from jaxcredit._base import program_store
from jaxcredit._base.installation import Installation


def main() -> None:
    program_store.turn_on(Installation.before_import())

    from jaxcredit import cli

    cli.main()


if __name__ == "__main__":
    main()
