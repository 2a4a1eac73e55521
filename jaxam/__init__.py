from jaxam.contracts.custom import PathPayoff, Payoff
from jaxam.contracts.exercise import American, Bermudan, European
from jaxam.contracts.option import Option
from jaxam.contracts.payoffs import Call, Digital, Put
from jaxam.contracts.running import Average, KnockOut
from jaxam.models.black_scholes import BlackScholes, CashDividend
from jaxam.models.heston import Heston
from jaxam.models.diffusion import Diffusion
from jaxam.models.curve import Curve
from jaxam.methods.primal_dual.method import PrimalDual
from jaxam.methods.ssap.method import SSAP
from jaxam.methods.lsm import LSM
from jaxam.methods.lattice import Lattice
from jaxam.methods.malliavin import Malliavin
from jaxam.methods.irregular_grid.method import IrregularGrid
from jaxam.pricing.price import price
