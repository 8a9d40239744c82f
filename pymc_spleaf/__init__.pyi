# The public names. lazy_loader reads this file, and so do type checkers.
from . import ops as ops
from . import plots as plots
from . import terms as terms
from .distributions.covariance import Covariance as Covariance
from .distributions.mv_normal import SpleafMvNormal as SpleafMvNormal
from .distributions.nights import nights as nights
from .distributions.series import stack_series as stack_series
from .inference.evidence import evidence as evidence
from .inference.optimize import optimize as optimize
from .inference.rjmcmc.record import Detection as Detection
from .inference.search.periodogram import periodogram as periodogram
from .inference.search.search import Search as Search
from .inference.search.search import search as search
from .observations.photometry.reader import read_photometry as read_photometry
from .observations.rv.data import RVData as RVData
from .observations.rv.reader import read_rv as read_rv
from .orbits.keplerian import keplerian as keplerian
from .orbits.planet import Planet as Planet
from .orbits.transit import transit as transit
from .posterior.pointwise import pointwise_log_likelihood as pointwise_log_likelihood
from .posterior.pointwise import whitened_residuals as whitened_residuals
from .posterior.prediction import predict as predict
from .posterior.summary_table import summary as summary
from .simulation import simulate_star as simulate_star
from .workflow.comparison.compare import compare as compare
from .workflow.detect import detect as detect
from .workflow.fit import fit as fit
from .workflow.fit import load_fit as load_fit
from .workflow.fit_result import Fit as Fit
from .workflow.report import report as report
from .workflow.sample import sample as sample
from .workflow.star import Star as Star
from .workflow.surveys.result import Survey as Survey
from .workflow.surveys.survey import survey as survey

__version__: str
