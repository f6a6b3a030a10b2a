import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import KNN, SVM, FourierSVM, classifiers


@pytest.fixture(autouse=True, scope="module")
def _several_tiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(classifiers, "_STORED_TILE", 37)
        patch.setattr(classifiers, "rows_at_once", lambda *_: 64)
        yield


def blobs(count, classes=2, seed=0):
    random = np.random.default_rng(seed)
    y = random.permutation(np.arange(count) % (classes + 1) % classes)
    return torch.tensor(random.normal(size=(count, 5)) + 0.6 * y[:, None]).float(), torch.tensor(y)


@given(st.integers(2, 4), st.integers(1, 9), st.integers(20, 150), st.sampled_from([0, 1000]))
def test_knn_equals_scikit_learn(classes, k, count, offset):
    (x, y), (new, _) = blobs(count, classes), blobs(100, classes, seed=1)
    x, new = x + offset, new + offset
    reference = KNeighborsClassifier(k).fit(x.double().numpy(), y.numpy())
    logits = KNN(classes, k).fit(x, y)(new)
    assert logits.isfinite().all()
    np.testing.assert_array_equal(logits.argmax(1), reference.predict(new.double().numpy()))
    np.testing.assert_allclose(logits.softmax(1), reference.predict_proba(new.double().numpy()), atol=1e-5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"class_weight": "balanced"}),
        ({"c": 10, "gamma": 0.7, "balanced": False}, {"C": 10, "gamma": 0.7}),
        ({"kernel": "poly"}, {"kernel": "poly", "class_weight": "balanced"}),
        (
            {"kernel": "poly", "degree": 2, "coef0": 1, "balanced": False},
            {"kernel": "poly", "degree": 2, "coef0": 1},
        ),
    ],
)
def test_svm_equals_scikit_learn(ours, theirs):
    (x, y), (new, _) = blobs(200), blobs(300, seed=1)
    head, reference = SVM(**ours).fit(x, y), SVC(**theirs).fit(x.numpy(), y.numpy())
    np.testing.assert_allclose(
        head.decision(new.double()), reference.decision_function(new.numpy()), atol=1e-9
    )
    np.testing.assert_array_equal(head(new).softmax(1)[:, 1] > 0.5, reference.predict(new.numpy()))
    assert_close(head(new).softmax(1)[:, 1], head.decision(new).sigmoid())


@pytest.mark.parametrize(("c", "gamma"), [(1, None), (3, 0.05)])
def test_fourier_svm_decides_nearly_as_scikit_learn_on_new_samples(c, gamma):
    (x, y), (new, _) = blobs(400), blobs(300, seed=1)
    reference = SVC(C=c, gamma=gamma or "scale", class_weight="balanced").fit(x.numpy(), y.numpy())
    found = FourierSVM(c, gamma).fit(x, y)(new).diff()[:, 0].numpy()
    assert np.abs(found - reference.decision_function(new.numpy())).mean() < 0.02


def test_svm_is_finite_on_constant_features_and_far_inputs():
    x, y = blobs(30)
    assert SVM().fit(0 * x, y)(x).isfinite().all()
    assert SVM("poly", degree=4).fit(x, y)(1e15 * x).isfinite().all()


@pytest.mark.parametrize("make", [lambda: KNN(2), SVM, FourierSVM])
def test_state_loads_into_a_head_of_any_size(make):
    x, y = blobs(80)
    fitted = torch.nn.Sequential(make().fit(x, y))
    assert not list(fitted.parameters())
    with torch.inference_mode():
        smaller = make().fit(x[:20, :3], y[:20])
    for head in (make(), smaller):
        torch.nn.Sequential(head).load_state_dict(fitted.state_dict())
        assert torch.equal(head(x), fitted(x))


@pytest.mark.parametrize("make", [lambda: KNN(2), SVM, FourierSVM])
def test_nan_empty_batches_and_later_changes_to_the_training_set(make):
    x, y = blobs(40)
    head, new = make().fit(x, y), x[:3].clone()
    expected = head(new)
    x.zero_()
    new[1, 0] = expected[1] = torch.nan
    assert_close(head(new), expected, equal_nan=True)
    assert head(new[:0]).shape == (0, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: KNN(2)(x), "not been fitted"),
        (lambda x, y: KNN(2, 50).fit(x, y), "at least that many"),
        (lambda x, y: KNN(2).fit(x, y + 1), "from 0 to 1"),
        (lambda x, y: KNN(2).fit(x, y[1:]), "one for each"),
        (lambda x, y: KNN(2).fit(x, y)(x[:, :2]), r"\(B, 5\)"),
        (lambda x, y: SVM().fit(x, 0 * y), "both classes"),
        (lambda x, y: SVM().fit(x / 0, y), "NaN or infinity"),
        (lambda x, y: SVM("linear"), "kernel"),
        (lambda x, y: SVM(gamma=0), "positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ScdError, match=message):
        call(*blobs(20))
