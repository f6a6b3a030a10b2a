import numpy as np
import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import initial_dictionary, ksvd, ksvd_step, omp


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def signals(count=200, n=12):
    return torch.randn(count, n, generator=seeded(1), dtype=torch.float64)


def recovered(seed, init):
    """The share of planted atoms found in the synthetic test of Aharon, Elad and Bruckstein (2006)."""
    random = np.random.default_rng(seed)
    planted = normalize(torch.tensor(random.uniform(-1, 1, (50, 20))))
    supports = random.random((1500, 50)).argsort(1)[:, :3]
    clean = (torch.tensor(random.normal(size=(1500, 3, 1))) * planted[supports]).sum(1)
    x = clean + 0.1 * clean.std() * torch.tensor(random.normal(size=clean.shape))
    learnt = ksvd(x, 50, 80, 3, init=init, generator=seeded(seed)).dictionary
    return float(((planted @ learnt.T).abs().amax(1) > 0.99).double().mean())


@pytest.mark.parametrize("init", ["random", "data"])
def test_recovers_planted_atoms(init):
    assert np.mean([recovered(seed, init) for seed in range(15)]) >= 0.9


@pytest.mark.parametrize("reduce", [None, torch.clone], ids=["compiled", "torch"])
def test_a_step_matches_dense_algebra(reduce):
    x = signals()
    start = 3 * initial_dictionary(x, 20, "random", seeded())
    atoms, codes = start.clone(), omp(x, start, 5, 0.5)
    used = codes.count_nonzero(1).double().mean()
    for atom in range(20):
        users = codes[:, atom] != 0
        without = (x - codes @ atoms + codes[:, atom, None] * atoms[atom])[users]
        atoms[atom] = normalize(codes[users, atom] @ without, dim=0)
        codes[users, atom] = without @ atoms[atom]
    kept = x.clone(), start.clone()
    step = ksvd_step(x, start, 5, 0.5, reduce=reduce)
    assert_close(step.dictionary, atoms)
    assert step.error == pytest.approx(float(((x - codes @ atoms).norm(dim=1) / x.norm(dim=1)).mean()))
    assert step.atoms_used == pytest.approx(float(used))
    assert_close((x, start), kept, atol=0, rtol=0)


def test_one_atom_converges_to_the_first_singular_vector():
    x = signals() * torch.linspace(1, 4, 12) ** 2
    atom = ksvd(x, 1, 200, 1, generator=seeded()).dictionary[0]
    assert abs(atom @ torch.linalg.svd(x).Vh[0]) == pytest.approx(1)


def test_unused_atoms_become_the_worst_fitted_signals():
    x = torch.tensor([[5.0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 3, 0], [0, 0, 0, -3]])
    atoms = ksvd_step(x, torch.tensor([[1.0, 0, 0, 0]] * 3), 1).dictionary
    assert sorted(atoms.tolist()) == sorted([[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, -1]])


def test_repeated_atoms_are_replaced_unless_allowed():
    atoms = normalize(torch.tensor([[1, 0.01, 0], [-1, 0.01, 0]]))
    x = torch.cat([atoms, torch.tensor([[0, 0, 1.0]])])
    assert_close(ksvd_step(x, atoms, 1).dictionary, x[[0, 2]])
    assert_close(ksvd_step(x, atoms, 1, max_coherence=None).dictionary, atoms)


@pytest.mark.parametrize("x", [torch.zeros(5, 8), torch.ones(3, 8), 1e-12 * signals(4, 8).float()])
def test_degenerate_signals_still_give_unit_atoms(x):
    step = ksvd(x, 16, 3, 2, init="data", generator=seeded())
    assert_close(step.dictionary.norm(dim=1), torch.ones(16))
    assert step.error < 1e-5


def test_data_initialisation_draws_distinct_non_zero_signals():
    x = signals(30)
    x[:10] = 0
    atoms = initial_dictionary(x, 20, "data", seeded())
    match = (atoms @ normalize(x).T).max(1)
    assert_close(match.values, torch.ones(20).double())
    assert sorted(match.indices.tolist()) == list(range(10, 30))
    assert torch.equal(atoms, initial_dictionary(x, 20, "data", seeded()))
    assert not torch.equal(atoms, initial_dictionary(x, 20, "data", seeded(2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ksvd(signals(0), 4, 1, 2), "at least one signal"),
        (lambda: ksvd(signals() * torch.nan, 4, 1, 2), "not finite"),
        (lambda: ksvd(signals(), 0, 1, 2), "n_atoms"),
        (lambda: ksvd(signals(), 4, 0, 2), "iterations"),
        (lambda: ksvd(signals(), 4, 1, 2, init="svd"), "init"),
        (lambda: ksvd(signals(), 4, 1, 2, max_coherence=2), "max_coherence"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ScdError, match=message):
        call()
