from .collocation.field import Prediction
from .collocation.result import Collocation
from .collocation.solve import collocate
from .adjustment.adjusting import adjust
from .adjustment.result import Result
from .errors import GeojaxError, InputError, NoSolutionError
from .estimators.base import Estimator
from .estimators.losses import Biber, Huber, LeastSquares, MeanSquareError
from .formats.reading import read
from .network.network import Network
from .network.records import Sigma
from .network.sessions import GnssSessions
from .observations.arguments import Height, Parameter, Plane, Space
from .observations.coordinates import height, plane_position, plane_vector, position, vector
from .observations.definition import observation
from .observations.gnss import gnss_position
from .observations.rules import Clue
from .observations.terrestrial import (
    angle,
    azimuth,
    direction,
    distance,
    gyro_azimuth,
    height_difference,
    slope_distance,
    zenith_angle,
)
from .quality.location_estimators import location
from .quality.order_statistics import Nmax, OrderStatistic, Range, sigma_from_range
from .units import ANGLE, ARCSEC, CC, DEG, GON, LENGTH, MM, PPM, RATIO, Quantity
