"""Whether intervals cover, reported simulation errors are the real ones, and the sampler is right.

    python -m bench.calibration logit mixed        # some families; by default all
    python -m bench.calibration probit --replications 400 --minutes 30
    python -m bench.calibration --tables           # only print what has been kept

Each replication is kept as it ends, so the same command resumes, and a larger number extends.
"""
