"""PyTorch references for four methods, for the benchmark to time. They need its extra.

Each can run *plain*, in the style of its paper's public code, or *tuned*. The tests show that both
are the same model as ours.
"""

# Each name is also the reference's file in this package.
REFERENCES = {
    "usad": "USAD",
    "tranad_released": "TranADReleased",
    "anomaly_transformer": "AnomalyTransformer",
    "gru_forecast": "GRUForecast",
}
# Those whose entities train as fast together as in turn on a CPU. The others gain nothing there,
# and trying it would take minutes and gigabytes.
LIGHT = ("usad",)
