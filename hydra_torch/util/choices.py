"""The names and defaults that the commands' help shows, where they can be had without torch."""

KERNELS = ("auto", "numba", "torch")
SPLITS = ("auto", "rows", "columns")
BETA_RULES = ("exact", "spectral", "omega", "doubled", "rowwise")
METRICS = ("accuracy", "auc", "log_loss", "rmse", "r2", "deviance")
DEFAULT_PARTITION = "balanced"
#: The keys of the tables that have the same names.
LOSSES = ("square", "logistic", "squared_hinge", "hinge", "softmax", "poisson", "gamma")
FAMILIES = ("tweedie", "huber")
PARTITIONS = ("contiguous", "random", "balanced", "clustered")
PROTOCOLS = ("ra-ps", "ra-fp", "asl-fp")

#: The seconds of one hop of a network, and for one byte.
LATENCY, PER_BYTE = 2e-4, 1e-9
#: The least seconds between checkpoints.
CHECKPOINT_INTERVAL = 60.0
#: The least bytes within which shards can be written.
LEAST_BUDGET = 8 << 20
#: The sizes of a generated Lasso: each one's default and meaning.
GENERATED_SIZES = {
    "columns": (50_000, "for each rank"),
    "local_rows": (100_000, "for each rank"),
    "shared_rows": (5_000, "rows that all ranks touch"),
    "local_row_nonzeros": (20, "mean nonzeros in a local row"),
    "shared_row_nonzeros": (100, "mean nonzeros in a shared row, for each rank"),
    "support": (None, "nonzeros in the solution"),
}
