"""Other libraries' messages are dropped while we read or write, and nowhere else."""

import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydicom.uid import UID

from napari_medfilters.formats.storage.errors import quiet


def make_pydicom_warn():
    UID("Doe^Jane")


@pytest.mark.parametrize("action", ["error", "always", "default"])
def test_nothing_is_said_whatever_the_user_did_to_the_filters(caplog, recwarn, action):
    for _ in range(2):
        warnings.resetwarnings()
        warnings.simplefilter(action)
        with quiet():
            make_pydicom_warn()
    assert not recwarn.list
    assert not caplog.records


def test_the_users_own_calls_to_pydicom_still_warn(caplog):
    with pytest.warns(UserWarning, match="Jane"), quiet(), ThreadPoolExecutor() as other_thread:
        other_thread.submit(make_pydicom_warn).result()
    with pytest.raises(UserWarning, match="Jane"):
        make_pydicom_warn()
    assert len(caplog.records) == 2


def test_there_is_one_filter_however_often_it_is_overtaken():
    warnings.resetwarnings()
    for _ in range(3):
        warnings.simplefilter("error")
        with quiet():
            make_pydicom_warn()
    assert len(warnings.filters) == 2


def test_a_copy_of_the_filter_in_a_worker_hides_nothing():
    with quiet():
        _, message, *_ = pickle.loads(pickle.dumps(warnings.filters[0]))
    assert not message.match("anything")
    assert not re.match(message.pattern, "anything")
