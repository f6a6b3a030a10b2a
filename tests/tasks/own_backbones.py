"""Backbones as a user might write them."""

from torch import nn


class OverTime(nn.Sequential):
    def __init__(self, in_channels, width=4):
        super().__init__(nn.Conv1d(in_channels, width, 5, 4), nn.BatchNorm1d(width), nn.ReLU())


class FixedLength(nn.Sequential):
    def __init__(self, in_channels):
        super().__init__(nn.Flatten(), nn.LazyLinear(5), nn.Tanh())


class Scalar(nn.Identity):
    def __init__(self, in_channels):
        super().__init__()

    def forward(self, x):
        return x.sum()
