"""`python -m torchdenoise`, the same as the `torchdenoise` command."""

from .cli import main

if __name__ == "__main__":
    main()
