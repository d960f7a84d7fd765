"""Channel measurements in, observables out. This stage knows no sample and no position."""
