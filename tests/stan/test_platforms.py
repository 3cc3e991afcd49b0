"""Other people's machines, simulated, and models that come without their program."""

import ctypes
import os
import sys
from types import SimpleNamespace

import bridgestan
import numpy as np
import pytest
import stanli

import stanvi
from stanvi.stan.engines import constructing
from stanvi.stan.model import opened
from stanvi.support import memory

PRINTING = 'transformed data { print("hello"); } parameters { real x; } model { x ~ std_normal(); }'


def test_on_windows_nothing_is_downloaded(monkeypatch):
    looked = []
    monkeypatch.setattr(bridgestan.compile, "IS_WINDOWS", True)
    monkeypatch.setattr(bridgestan.compile, "get_bridgestan_path", lambda **_: looked.append(1))
    assert stanvi.Model(code=PRINTING).dimension == 1
    assert not looked
    assert not bridgestan.compile.WINDOWS_PATH_SET  # the user's own models still get their set-up


def test_on_windows_a_librarys_folders_are_added(monkeypatch, tmp_path):
    added = []
    for name in ("mingw", "tbb"):
        (tmp_path / name).mkdir()
    found = {"libstdc++-6.dll": str(tmp_path / "mingw" / "libstdc++-6.dll")}
    monkeypatch.setattr(constructing, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(constructing.shutil, "which", lambda name, _: found.get(name))
    monkeypatch.setattr(os, "add_dll_directory", added.append, raising=False)
    constructing.add_dll_folders([tmp_path / "tbb", tmp_path / "absent"])
    assert sorted(added) == [str(tmp_path / "mingw"), str(tmp_path / "tbb")]


def test_on_windows_too_much_memory_is_refused(monkeypatch):
    def status(fields):
        fields[1] = 2 * 10**9
        return fields[0] == ctypes.sizeof(fields)

    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(os, "sysconf")
    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    with pytest.raises(stanvi.StanVIError, match=r"this machine has 2\.0 GB"):
        memory.check_memory(3 * 10**9, "that", "")


def test_there_may_be_no_standard_output(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert stanvi.fit(stanvi.Model(code=PRINTING), seed=1).diagnostics.verdict == "good"


def test_large_data_reach_the_engine_through_a_file(monkeypatch):
    monkeypatch.setattr(constructing, "_BY_FILE", 10)
    code = "data { vector[3] y; } parameters { real x; } model { target += x * sum(y); }"
    y = np.array([0.1, 0.2, 1 / 3])
    model = opened(stanvi.Model(code=code, data={"y": y}))
    y[:] = 0  # the model has its own copy
    assert model.backend.log_density(np.ones((1, 1)))[0] == pytest.approx(model.data["y"].sum())
    assert model.data["y"][2] == 1 / 3


def test_a_given_model_has_the_names_that_its_program_would_give():
    code = """parameters { array[2] vector<lower=0>[3] a; matrix[2, 3] b; array[2, 3] real c;
        array[2] matrix[2, 3] d; array[3] simplex[4] e; array[2, 2] cholesky_factor_corr[3] f; }"""
    given = stanvi.Model(stanli.bridgestan_model(stan_code=code))
    assert given.unconstrained_names == stanvi.Model(code=code).unconstrained_names
    assert given.unconstrained_names[:2] == ["a[1,1]", "a[1,2]"]
