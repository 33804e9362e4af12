"""A run that an earlier release began goes on with the settings that it had."""

from omegaconf import OmegaConf
from running import config

from sslspeech.migrations import as_begun


def today(experiment):
    return OmegaConf.to_container(config(experiment, "start=null"), resolve=True)


def test_self_training_keeps_its_selection_and_gains_no_network():
    began = today("self_train")
    del began["model"]["network"], began["model"]["perturb"], began["selection"]["guide"]
    began["selection"] |= {"method": "collective", "rounds": 3}
    resumed = as_begun(today("self_train"), began)
    assert resumed["selection"] == began["selection"] | {"guide": False}
    assert resumed["model"] == began["model"] | {"network": False, "perturb": False}


def test_accommodation_keeps_its_number_of_units():
    began = today("accommodate")
    began["study"]["added"] = 6
    assert as_begun(today("accommodate"), began) == began


def test_a_run_of_this_release_is_left_as_it_is():
    for experiment in ("self_train", "accommodate"):
        assert as_begun(today(experiment), today(experiment)) == today(experiment)


def test_the_second_release_keeps_its_vocabulary_division_and_letters():
    began = today("self_train")
    del began["decoding"]["vocabulary"], began["data"]["division"], began["data"]["spelling"]
    del began["data"]["dev_path"]
    began["data"]["tokenizer"] = None
    resumed = as_begun(today("self_train"), began)
    assert resumed["decoding"]["vocabulary"] == "closed"
    assert (resumed["data"]["division"], resumed["data"]["tokenizer"]) == ("shuffled", 2)


def test_the_third_release_keeps_the_keys_that_are_gone_and_its_encoder():
    began = today("fine_tune")
    del began["data"]["dev_path"], began["fine_tune"]["head"], began["fine_tune"]["learn_words"]
    began["data"]["tokenizer"], began["model"]["speaker_seconds"] = None, 5
    began["features"]["model"], began["fine_tune"]["tuned_layers"] = "openai/whisper-base", 2
    resumed = as_begun(today("fine_tune"), began)
    assert (resumed["data"]["tokenizer"], resumed["model"]["speaker_seconds"]) == (3, 5)
    assert resumed["fine_tune"] == began["fine_tune"] | {"head": "linear", "learn_words": False}
    assert resumed["features"] == began["features"]
