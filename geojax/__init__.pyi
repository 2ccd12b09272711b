# The whole public API. Each name loads on first use; "as" tells type checkers that it is exported.
from .collocation.collocated import Collocation as Collocation
from .collocation.field import Prediction as Prediction
from .collocation.solve import collocate as collocate
from .deformation.comparing import compare as compare
from .deformation.comparison import Comparison as Comparison
from .deformation.monitoring import compare_series as compare_series
from .deformation.series import Series as Series
from .demo.network import demo_network as demo_network
from .errors import GeojaxError as GeojaxError, InputError as InputError, NoSolutionError as NoSolutionError
from .estimators.base import Estimator as Estimator
from .estimators.losses import (
    Biber as Biber,
    Huber as Huber,
    LeastSquares as LeastSquares,
    MeanSquareError as MeanSquareError,
)
from .estimators.snooping import DataSnooping as DataSnooping
from .formats.reading import read as read
from .formats.writing import write as write
from .network.network import Network as Network
from .network.records import Sigma as Sigma
from .network.sessions import GnssSessions as GnssSessions
from .observations.arguments import (
    Above as Above,
    EllipsoidalHeight as EllipsoidalHeight,
    Geocentric as Geocentric,
    Geodetic as Geodetic,
    GeodeticPlane as GeodeticPlane,
    Grid as Grid,
    GridPlane as GridPlane,
    Height as Height,
    Measured as Measured,
    Parameter as Parameter,
    Plane as Plane,
    Refraction as Refraction,
    Rotation as Rotation,
    Space as Space,
    Vector as Vector,
)
from .observations.conditions import condition as condition
from .observations.coordinates import (
    height as height,
    plane_position as plane_position,
    plane_vector as plane_vector,
    position as position,
    vector as vector,
)
from .observations.definition import observation as observation
from .observations.geodetic import (
    astronomic_latitude as astronomic_latitude,
    astronomic_longitude as astronomic_longitude,
    chord as chord,
    ellipsoid_arc as ellipsoid_arc,
    ellipsoidal_height as ellipsoidal_height,
    geocentric_position as geocentric_position,
    geocentric_vector as geocentric_vector,
    geodetic_azimuth as geodetic_azimuth,
    grid_bearing as grid_bearing,
    grid_distance as grid_distance,
    latitude as latitude,
    longitude as longitude,
    sea_level_arc as sea_level_arc,
)
from .observations.gnss import gnss_position as gnss_position
from .observations.rules import Clue as Clue
from .observations.terrestrial import (
    angle as angle,
    azimuth as azimuth,
    direction as direction,
    distance as distance,
    gyro_azimuth as gyro_azimuth,
    height_difference as height_difference,
    slope_distance as slope_distance,
    zenith_angle as zenith_angle,
)
from .planning.optimizing import optimize as optimize
from .planning.preanalysis import design as design
from .planning.schedule import Schedule as Schedule
from .quality.location_estimators import location as location
from .quality.order_statistics import (
    Nmax as Nmax,
    OrderStatistic as OrderStatistic,
    Range as Range,
    sigma_from_range as sigma_from_range,
)
from .results.adjusting import adjust as adjust
from .results.hypotheses import HypothesisTest as HypothesisTest
from .results.loading import load_result as load_result
from .results.result import Result as Result
from .sensitivity.derived import Derived as Derived, derive as derive
from .sensitivity.estimates import Estimates as Estimates
from .sensitivity.function import AdjustmentFunction as AdjustmentFunction, as_function as as_function
from .simulation.calibration import critical_value as critical_value, smallest_errors as smallest_errors
from .simulation.faults import Fault as Fault
from .simulation.own_procedure import Procedure as Procedure
from .simulation.procedures import GlobalTest as GlobalTest, NmaxTest as NmaxTest
from .simulation.simulating import simulate as simulate
from .simulation.smallest import SmallestErrors as SmallestErrors
from .simulation.study import Study as Study
from .transformation.transformed import Transformation as Transformation
from .transformation.transforming import transform as transform
from .units import (
    ANGLE as ANGLE,
    ARCSEC as ARCSEC,
    CC as CC,
    DEG as DEG,
    FT as FT,
    GON as GON,
    LENGTH as LENGTH,
    MM as MM,
    PPM as PPM,
    RATIO as RATIO,
    USFT as USFT,
    Quantity as Quantity,
)

__version__: str
