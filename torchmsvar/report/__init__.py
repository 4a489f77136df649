"""Figures of the data, the model, a forecast and an evaluation, and the page that gathers them.

Each function returns a `matplotlib.figure.Figure`, and none touches pyplot's global state.
"""

from torchmsvar.report.data import correlations, loads_by_hour, time_space_diagram, value_distributions
from torchmsvar.report.forecast import forecast_diagram, forecast_distributions
from torchmsvar.report.model import chain_traces, regime_parameters, regimes_by_time, transition_matrix
from torchmsvar.report.page import write_report
from torchmsvar.report.scores import calibration, crowding_reliability, error_by_stops_ahead
from torchmsvar.report.series import forecast_fan, impulse_responses, regime_history

__all__ = [
    "calibration",
    "chain_traces",
    "correlations",
    "crowding_reliability",
    "error_by_stops_ahead",
    "forecast_diagram",
    "forecast_distributions",
    "forecast_fan",
    "impulse_responses",
    "loads_by_hour",
    "regime_history",
    "regime_parameters",
    "regimes_by_time",
    "time_space_diagram",
    "transition_matrix",
    "value_distributions",
    "write_report",
]
