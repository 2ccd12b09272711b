"""`python -m geojax COMMAND`."""

from geojax.cli.main import program

if __name__ == "__main__":
    program()
