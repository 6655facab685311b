"""The names under which a checkpoint holds an agent's state.

They are a file format. A part's arrays are saved by position under these names, so a field can be
renamed in the code freely. Reordering or reshaping one needs a new version and a migration.
"""

_WEIGHTS = ("base", "owed")
_INDEX_SET = ("listed", "members", "size")
_MOMENTS = ("counts", "totals", "squares")
_SUMS = ("cells", "used")
_TRACE = (
    "lasting",
    "lazy",
    "head",
    "values",
    "live",
    "stream_members",
    "stream_values",
    "stream_size",
)

# A name that starts with "stream_" is of an array with a row for each stream.
KEYS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("theta", "weights"), _WEIGHTS),
    **dict.fromkeys(("trace", "b"), _TRACE),
    **dict.fromkeys(("live", "nonzero", "visited", "sloped"), _INDEX_SET),
    **dict.fromkeys(("ratio_moments", "value_moments"), _MOMENTS),
    **dict.fromkeys(("flow_sums", "td_sums"), _SUMS),
    "default_alpha": ("head", "seen"),
    "ratio_alpha": ("head", "by_feature"),
    "aux": ("head", "weights", "b", "nonzero"),
    "past": ("trace", "product", "stream_indices", "stream_values"),
    "ratio": ("head", "raw", "totals", "visits", "visited"),
    "lags": ("moments", "stream_states", "stream_products", "stream_depth"),
    "sample": ("head", "indices", "values", "counts", "shares", "row_of", "slope", "sloped"),
    "flows": ("onward", "stream_indices", "stream_values", "stream_rho", "stream_width"),
    "traces": ("stream_head", "stream_members", "stream_values"),
    "tile_traces": ("surplus", "stream_head", "stream_members", "stream_values"),
}
# A checkpoint of 0.1 lacks these parts. Its agent goes on without them, as it began.
OPTIONAL = ("tile_traces",)
# Single arrays, which are saved under their key in the agent's state.
ARRAYS = (
    *("stream_ended", "data_scale", "stream_followon", "stream_cut", "stream_last"),
    *("w", "visits", "totals", "stage_weights", "summed", "h", "usage", "largest_norm"),
)
