"""Kernels that take `reduce`, with threads standing in for the processes of a distributed run."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from scd_dl.nn import LevenbergMarquardt, TanhNetwork, initial_dictionary, ksvd_step

SHARDS = [slice(0, 35), slice(35, 35), slice(35, None)]


def on_every_shard(work):
    barrier, offered = threading.Barrier(len(SHARDS), timeout=30), [None] * len(SHARDS)

    def run(rank):
        def reduce(tensor):
            offered[rank] = tensor
            barrier.wait()
            total = torch.stack(offered).sum(0)
            barrier.wait()
            # In place, as torch.distributed.all_reduce works.
            return tensor.copy_(total)

        return work(SHARDS[rank], reduce, torch.Generator().manual_seed(rank))

    with ThreadPoolExecutor(len(SHARDS)) as pool:
        first, *others = pool.map(run, range(len(SHARDS)))
    for other in others:
        assert_close(other, first, atol=0, rtol=0)
    return first


@pytest.fixture
def x():
    torch.manual_seed(0)
    return torch.randn(120, 6, dtype=torch.float64)


def test_ksvd_on_shards_equals_one_process(x):
    atoms = initial_dictionary(x, 12)
    atoms[[2, 7, 8]] = 0
    sharded = on_every_shard(
        lambda rows, reduce, rng: ksvd_step(x[rows], atoms, 2, reduce=reduce, generator=rng)
    )
    assert_close(sharded, ksvd_step(x, atoms, 2))


@pytest.mark.parametrize("init", ["random", "data"])
def test_shards_start_from_the_same_atoms_whatever_their_seeds(x, init):
    atoms = on_every_shard(
        lambda rows, reduce, rng: initial_dictionary(x[rows], 130, init, rng, reduce=reduce)
    )
    assert_close(atoms.norm(dim=1), torch.ones(130).double())
    drawn = (atoms @ (x / x.norm(dim=1, keepdim=True)).T).amax(0) > 1 - 1e-9
    assert drawn.sum() == (120 if init == "data" else 0)


def test_levenberg_marquardt_on_shards_equals_one_process(x):
    start, y, weights = TanhNetwork(6, 4, 3).double(), x[:, :3].argmax(1), x[:, 5].abs()

    def train(rows, reduce, _):
        network = copy.deepcopy(start)
        optimiser = LevenbergMarquardt(network, chunk=32, reduce=reduce)
        errors = [optimiser.step(x[rows], y[rows], weights[rows]) for _ in range(5)]
        return errors, optimiser.mu, list(network.parameters())

    assert_close(on_every_shard(train), train(slice(None), None, None))
