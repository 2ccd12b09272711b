from .errors import GeojaxError, InputError, NoSolutionError
from .units import ANGLE, ARCSEC, CC, DEG, GON, LENGTH, MM, PPM, RATIO, Quantity
