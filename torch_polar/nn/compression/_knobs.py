K = dict(
    ridge=0.05,
    own=0.0,
    fit_ridge=0.05,
    drift=1.0,
    beta=0.5,
    rows=0.25,
    undo=1.0,
    table=1.0,
    heads=1.0,
    tucker=1.0,
    exact=1,
)
