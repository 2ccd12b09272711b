"""`python -m geojax.fit FILE...`: adjust a network."""

from geojax.cli.main import program

if __name__ == "__main__":
    program(only="fit")
