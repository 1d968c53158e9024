"""The paper's figures. Triples are for the sizes in SIZES."""

SIZES = (10_000, 20_000, 50_000)
PILOTS = (1000, 1500, 3000)
PARTITIONS = 50

#: By setting: RMSE at the optimal bandwidth, with random partitions unless marked as sorted.
GLOBAL = {
    1: (0.046, 0.034, 0.024),
    2: (0.047, 0.035, 0.025),
    3: (0.048, 0.035, 0.025),
    4: (0.048, 0.036, 0.025),
}
ONE_SHOT = {
    1: (0.048, 0.034, 0.024),
    2: (0.049, 0.037, 0.025),
    3: (0.049, 0.036, 0.025),
    4: (0.050, 0.038, 0.026),
}
GPA = {
    1: (0.046, 0.034, 0.024),
    2: (0.048, 0.035, 0.025),
    3: (0.048, 0.035, 0.025),
    4: (0.048, 0.036, 0.025),
}
GPA_SORTED = {
    1: (0.045, 0.034, 0.024),
    2: (0.046, 0.036, 0.025),
    3: (0.046, 0.035, 0.025),
    4: (0.047, 0.036, 0.026),
}

#: By selector and setting: the bandwidth's mean relative error, and GPA's RMSE with it.
BANDWIDTH_ERROR = {
    "oneshot": {
        1: (0.099, 0.044, 0.024),
        2: (0.060, 0.036, 0.023),
        3: (0.067, 0.034, 0.021),
        4: (0.044, 0.030, 0.022),
    },
    "pilot": {
        1: (0.186, 0.159, 0.153),
        2: (0.172, 0.155, 0.146),
        3: (0.173, 0.153, 0.147),
        4: (0.164, 0.146, 0.141),
    },
}
SELECTED_RMSE = {
    "oneshot": {
        1: (0.048, 0.034, 0.024),
        2: (0.048, 0.036, 0.025),
        3: (0.049, 0.036, 0.025),
        4: (0.049, 0.037, 0.025),
    },
    "pilot": {
        1: (0.049, 0.036, 0.025),
        2: (0.050, 0.037, 0.026),
        3: (0.051, 0.037, 0.026),
        4: (0.050, 0.038, 0.026),
    },
}

#: By rows and whether partitions are sorted: RMSE on the third mean function. None is undefined.
DOPPLER_PILOT = 2000
DOPPLER_METHODS = ("one-shot NW", "GPA", "GPA cubic", "BE-OS", "BE-MA", "KRR-OS")
DOPPLER = {
    (50_000, False): (0.172, 0.167, 0.144, 0.298, 0.266, 0.240),
    (50_000, True): (None, 0.167, 0.144, 105.033, 0.266, 16.085),
    (100_000, False): (0.131, 0.121, 0.110, 0.185, 0.172, 0.118),
    (100_000, True): (None, 0.121, 0.110, 61.323, 0.172, 22.069),
}
