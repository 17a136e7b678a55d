"""Where the `jaxcredit` command starts."""

from jaxcredit._base import program_store
from jaxcredit._base.installation import Installation


def main() -> None:
    """Record the state of the source files, and only then import and run the command.

    The order matters: `program_store` may trust those files only if they were recorded before they were loaded.
    """
    program_store.turn_on(Installation.before_import())

    from jaxcredit import cli

    cli.main()


if __name__ == "__main__":
    main()
