import numpy as np
import pytest
from simulated import two_kinds
from sklearn.metrics import adjusted_rand_score, log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import amala
from amala.models.mixture import model

QUICK = {"random_state": 0, "n_iter": 12}
pytestmark = pytest.mark.filterwarnings("ignore:Still changing")


@pytest.fixture(scope="module")
def mixture():
    images, _ = two_kinds()
    return amala.AtlasMixture(**QUICK).fit(images[4:], labels=(images[4:] > 0.5).astype(int))


def test_kinds_are_separated_with_their_weights(mixture):
    images, kinds = two_kinds(5, seed=1)
    first = mixture.labels_[0]
    np.testing.assert_array_equal(mixture.labels_ != first, np.arange(16) >= 6)
    assert mixture.weights_[first] == pytest.approx(7 / 18)
    np.testing.assert_array_equal(mixture.predict(images) != first, kinds)
    assert [one.component for one in mixture.register(images)] == mixture.predict(images).tolist()
    assert mixture.membership_.max(axis=1).min() > 0.99
    assert np.mean(mixture.predict(mixture.sample(100)) == first) == pytest.approx(7 / 18, abs=0.12)
    drawn, labels = mixture.sample(6, paired=True, return_labels=True)
    np.testing.assert_array_equal(*mixture.predict(drawn).reshape(3, 2).T)
    assert np.mean((drawn > 0.5) == labels) > 0.95


def test_labels_do_not_stick_to_a_bad_start(monkeypatch):
    images, kinds = two_kinds()
    wrong = np.where(np.arange(20) % 10 < 4, 1 - kinds, kinds)
    monkeypatch.setattr(model, "start_assignments", lambda *_: wrong)
    np.testing.assert_array_equal(amala.AtlasMixture(random_state=0, n_iter=30).fit_predict(images), kinds)


def test_an_emptied_component_starts_again(monkeypatch):
    images, kinds = two_kinds()
    monkeypatch.setattr(model, "start_assignments", lambda *_: np.zeros(20, int))
    assert adjusted_rand_score(kinds, amala.AtlasMixture(random_state=0, n_iter=30).fit_predict(images)) == 1


def test_the_held_out_score_prefers_the_true_number(mixture):
    images, held_out = two_kinds()[0][4:], two_kinds(30, seed=1)[0]
    one, *more = (amala.AtlasMixture(n_components=k, **QUICK).fit(images).score(held_out) for k in (1, 3, 4, 6))
    assert mixture.score(held_out) > max(one + 50, *more)


def test_fit_predict_and_score_follow_one_rule():
    images = two_kinds()[0][:10]  # of one kind, so that the choice is close
    mixture = amala.AtlasMixture(**QUICK).fit(images)
    joint = np.log(mixture.weights_) + np.transpose([one.score_samples(images) for one in mixture.components_])
    bayes = np.exp(joint - mixture.score_samples(images)[:, None])
    np.testing.assert_allclose(mixture.predict_proba(images), bayes, rtol=1e-3, atol=1e-200)
    np.testing.assert_allclose(mixture.membership_, bayes, rtol=1e-3, atol=1e-200)


def test_too_many_components_are_refused():
    with pytest.raises(amala.InputError, match="11 components need at least 22 images"):
        amala.AtlasMixture(n_components=11).fit(two_kinds()[0])


def test_a_saved_mixture_is_the_same(mixture, tmp_path):
    mixture.save(tmp_path / "m.npz")
    loaded, images = amala.load(tmp_path / "m.npz"), two_kinds(2, seed=1)[0]
    np.testing.assert_equal(loaded.subjects_, mixture.subjects_)
    np.testing.assert_array_equal(loaded.score_samples(images), mixture.score_samples(images))


def test_threads_change_no_bit():
    one, two = (amala.AtlasMixture(n_jobs=count, **QUICK).fit(two_kinds()[0]) for count in (1, 2))
    np.testing.assert_array_equal(one.templates_, two.templates_)


def test_the_classifier_works_in_a_pipeline_and_a_search(tmp_path):
    (images, kinds), (new, new_kinds) = two_kinds(6), two_kinds(4, seed=1)
    names = np.array(["spotted", "negative"], dtype=object)
    flatten = FunctionTransformer(lambda X: X.reshape(len(X), -1))
    pipeline = make_pipeline(flatten, amala.AtlasClassifier(**QUICK))
    search = GridSearchCV(pipeline, {"atlasclassifier__n_components": [1, 2]}, cv=2).fit(images, names[kinds])
    assert search.best_score_ == 1
    np.testing.assert_array_equal(search.predict(new), names[new_kinds])
    sureness = search.predict_proba(new)[np.arange(8), 1 - new_kinds]
    assert 0.8 < sureness.mean() < 0.98  # 12 right answers are no proof: the rule of succession gives 13 / 14
    assert search.best_estimator_[-1].n_features_in_ == 400
    search.best_estimator_[-1].save(tmp_path / "c.npz")
    np.testing.assert_array_equal(amala.load(tmp_path / "c.npz").predict(new), names[new_kinds])


def test_probabilities_never_round_above_one():
    classifier = amala.AtlasClassifier(n_components=3, **QUICK).fit(*two_kinds(6))
    assert classifier.predict_proba(two_kinds(20, seed=1)[0]).max() <= 1


def test_a_small_class_gets_fewer_templates():
    images, kinds = two_kinds(6)
    classifier = amala.AtlasClassifier(n_components=3, **QUICK).fit(images[:7], kinds[:7])
    assert classifier.template_classes_.tolist() == [0, 0, 0, 1]
    np.testing.assert_array_equal(classifier.predict(images), kinds)


@pytest.mark.parametrize("y", [[0] * 4, [0, 1], [0.1, 0.2, 0.3, 0.4], None])
def test_bad_classes_are_refused(y):
    with pytest.raises(amala.InputError, match=r"^y "):
        amala.AtlasClassifier().fit(two_kinds(2)[0], y)


def first_of_each(digits, classes, count):
    rows = np.concatenate([np.flatnonzero(digits["train_labels"] == digit)[:count] for digit in classes])
    return digits["train_images"][rows], digits["train_labels"][rows]


def test_unlabelled_digits_separate(digits):
    images, classes = first_of_each(digits, (3, 4, 5), 40)
    assert adjusted_rand_score(classes, amala.AtlasMixture(n_components=3, random_state=0).fit_predict(images)) >= 0.9


def test_twenty_noisy_digits_a_class_classify_noisy_and_clean_ones(digits):
    rng, (images, classes) = np.random.default_rng(0), first_of_each(digits, range(10), 20)
    classifier = amala.AtlasClassifier(random_state=0).fit(images + rng.standard_normal(images.shape), classes)
    test, truth = digits["test_images"][::4], digits["test_labels"][::4]
    assert classifier.score(test, truth) > 0.88
    probabilities = classifier.predict_proba(test + rng.standard_normal(test.shape))
    accuracy = np.mean(probabilities.argmax(axis=1) == truth)
    assert accuracy > 0.83
    assert probabilities.max(axis=1).mean() == pytest.approx(accuracy, abs=0.05)
    assert log_loss(truth, probabilities) < 0.5


def test_too_few_images_to_calibrate_on_still_classify():
    images, kinds = two_kinds(6)
    classifier = amala.AtlasClassifier(**QUICK).fit(images[[0, 1, 6]], kinds[[0, 1, 6]])
    assert classifier.score(images, kinds) == 1
    with pytest.warns(UserWarning, match="not calibrated"):
        classifier.predict_proba(images)
