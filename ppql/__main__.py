"""``python -m ppql``."""

from ppql._cli.commands import main

if __name__ == "__main__":
    main(prog_name="ppql")
