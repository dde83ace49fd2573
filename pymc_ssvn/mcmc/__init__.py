"""The sampler behind `SSVN`: an ensemble, its pool of proposals and one exact chain."""
