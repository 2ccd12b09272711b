from .adjustment.adjusting import adjust
from .adjustment.loading import load_result
from .adjustment.result import Result
from .collocation.field import Prediction
from .collocation.result import Collocation
from .collocation.solve import collocate
from .deformation.comparing import compare
from .deformation.comparison import Comparison
from .demo.network import demo_network
from .errors import GeojaxError, InputError, NoSolutionError
from .estimators.base import Estimator
from .estimators.losses import Biber, Huber, LeastSquares, MeanSquareError
from .estimators.snooping import DataSnooping
from .formats.reading import read
from .formats.writing import write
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
from .planning.optimizing import optimize
from .planning.preanalysis import design
from .planning.schedule import Schedule
from .quality.location_estimators import location
from .quality.order_statistics import Nmax, OrderStatistic, Range, sigma_from_range
from .sensitivity.derived import Derived, derive
from .sensitivity.function import AdjustmentFunction, as_function
from .simulation.calibration import critical_value, smallest_errors
from .simulation.procedures import GlobalTest, NmaxTest
from .simulation.simulating import simulate
from .simulation.study import Study
from .transformation.result import Transformation
from .transformation.transforming import transform
from .units import ANGLE, ARCSEC, CC, DEG, GON, LENGTH, MM, PPM, RATIO, Quantity
