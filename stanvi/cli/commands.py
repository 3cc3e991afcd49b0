"""What each command does."""

import dataclasses
import math
import re
import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

import stanvi
from stanvi.errors import StanVIError, warn
from stanvi.methods.options import Options
from stanvi.nuts_fit import NutsFit
from stanvi.posteriors import Fit, Posterior
from stanvi.results.draws import Draws, record_of
from stanvi.results.saving.chain_files import write_chains
from stanvi.results.saving.files import check_writable, made_folder
from stanvi.results.saving.stan_csv import write_draws
from stanvi.stan.inputs.values import read_values
from stanvi.stan.loaded import load
from stanvi.stan.model import Model, wrapped
from stanvi.stan.recipe import Recipe, read_source
from stanvi.support.runtime import is_interrupted, on_first_interrupt

_PRINTED_ROWS = 100
_OTHER_FORMATS = ".csv", ".tsv", ".txt", ".json", ".xlsx", ".xls", ".parquet", ".rds", ".gz"
_LISTS = "transform", "variables", "focus", "conditional"  # options that take several names
_Result = TypeVar("_Result", Fit, Posterior)


class Output(NamedTuple):
    text: str
    record: dict[str, Any]
    status: int = 0


def fit(options: Namespace) -> Output:
    _check_outputs(options, "output")
    opened = _open(options)
    if isinstance(opened, Posterior) and record_of(opened).has_chains and _is_in_place(options):
        raise StanVIError(
            f"{options.model} holds chains, which a fit's draws would replace. "
            "Go on with `stanvi sample`, or give another --output"
        )
    with on_first_interrupt():
        start = _fit_of(opened) if isinstance(opened, Posterior) else opened
        return _finished(_run(stanvi.fit, options, start), options)


def sample(options: Namespace) -> Output:
    _check_outputs(options, "output")
    size = {} if options.effective_size is None else {"effective_size": options.effective_size}
    opened = _open(options)
    with on_first_interrupt():  # the saving is covered too
        return _finished(_run(stanvi.sample, options, opened, exact=options.exact, **size), options)


def summary(options: Namespace) -> Output:
    result = stanvi.load(options.fit)
    output = _described(result, _split(options.variables))
    return output._replace(record=output.record | _chain_files(result, options))


def compare(options: Namespace) -> Output:
    from stanvi.reference.sources import as_source

    _check_outputs(options, "output", "report", "save_reference")
    if options.reference and options.save_reference:
        raise StanVIError("--save-reference saves a new NUTS run, and --reference makes none")
    reference: Any = as_source(options.reference) if options.reference else None
    opened = _open(options)
    result = _run(stanvi.fit, options, opened) if isinstance(opened, Model) else opened
    if result is not opened and _interrupted(result):
        raise KeyboardInterrupt
    if reference is None:
        reference = stanvi.nuts(
            opened if isinstance(opened, Model) else result.model,
            seed=_fit_of(result).info.seed % 2**32,
            adapt_delta=options.adapt_delta,
            executable=options.executable,
        )
        if options.save_reference:
            reference.save(options.save_reference)
    files = _chain_files(result, options)
    report = stanvi.compare(result, reference, variables=_split(options.variables))
    if options.report:
        report.save_html(options.report)
    record = _facts(result) | {
        "worst_error": report.worst_error,
        "mean_error": report.mean_error,
        "overall": report.overall.to_dict("index"),
        "table": report.table.to_dict("index"),
    }
    text = "\n".join(line for line in str(report).split("\n") if not line.startswith("Warning: "))
    status = 130 if not options.reference and _interrupted(reference) else 0
    return Output(f"{text}\n\n{result}", _plain(record | files), status)


def _open(options: Namespace) -> Model | Fit | Posterior:
    if Path(options.model).suffix == ".nc":
        if isinstance(saved := stanvi.load(options.model), NutsFit):
            raise StanVIError(f"{options.model} is a run of NUTS, with no fit to go on from")
        return saved
    recipe = Recipe(
        read_source(Path(options.model), options.include_paths), options.engine or "auto"
    )
    return wrapped(load(recipe, read_values(options.data, "the data"), _split(options.variables)))


def _is_in_place(options: Namespace) -> bool:
    """Returns whether the output is to replace the saved result that is read."""
    return bool(options.output) and Path(options.output).resolve() == Path(options.model).resolve()


def _fit_of(result: Fit | Posterior) -> Fit:
    return result.fit if isinstance(result, Posterior) else result


def _run(
    method: Callable[..., _Result],
    options: Namespace,
    opened: Model | Fit | Posterior,
    **further: Any,
) -> _Result:
    given = {f.name: getattr(options, f.name) for f in dataclasses.fields(Options)}
    given |= {name: _split(given[name]) for name in _LISTS}
    if given["conditional"] and len(given["conditional"]) == 1:
        word = given["conditional"][0]
        given["conditional"] = False if word.lower() == "false" else word
    if given["inits"] and len(given["inits"]) == 1:
        (given["inits"],) = given["inits"]
    start = (opened, None) if isinstance(opened, Model) else (opened, options.data)
    result = method(*start, **{k: v for k, v in given.items() if v is not None}, **further)
    if options.output:
        _save(result, options.output)
    return result


def _finished(result: Fit | Posterior, options: Namespace) -> Output:
    files, output = _chain_files(result, options), _described(result, None)
    return Output(output.text, output.record | files, 130 if _interrupted(result) else 0)


def _chain_files(result: Draws[Any], options: Namespace) -> dict[str, list[str]]:
    if options.output_dir is None:
        return {}
    return {"csv_files": list(map(str, write_chains(record_of(result), options.output_dir)))}


def _save(result: _Result, path: str) -> None:
    write = partial(write_draws, record_of(result)) if _is_csv(path) else result.save
    try:
        write(path)
    except StanVIError as error:
        rescue = Path(tempfile.mkdtemp(prefix="stanvi-")) / Path(path).name
        try:
            write(rescue)
        except StanVIError:
            warn(f"The fit could not be saved. Its summary:\n{_described(result, None).text}")
            raise error from None
        raise StanVIError(f"{error}. The fit is saved as {rescue} instead") from None


def _check_outputs(options: Namespace, *names: str) -> None:
    inputs = [options.model, options.data, *(getattr(options, "reference", None) or ())]
    taken = {
        Path(path).resolve() for path in inputs if path and path[:1] != "{" and len(path) < 4000
    }
    if options.model.endswith(".nc"):  # continuing a fit in place is fine
        taken.discard(Path(options.model).resolve() if options.command != "compare" else Path())
    for path in filter(None, (getattr(options, name) for name in names)):
        if Path(path).resolve() in taken:
            raise StanVIError(f"cannot write {path}: this command also reads or writes it")
        taken.add(Path(path).resolve())
        check_writable(path)
    if options.output_dir is not None:
        made_folder(options.output_dir)
    for name in ("output", "save_reference"):
        path = getattr(options, name, None) or ""
        if path.lower().endswith(_OTHER_FORMATS) and not (name == "output" and _is_csv(path)):
            warn(f"{path} will be netCDF, whatever its name. Only --output can write a .csv file.")


def _is_csv(path: str) -> bool:
    return path.lower().endswith(".csv")


def _interrupted(result: Fit | Posterior | NutsFit) -> bool:
    return is_interrupted() or result.diagnostics.ending == "interrupted"


def _split(words: list[str] | None) -> list[str] | None:
    """Commas divide names too, except within an element's brackets."""
    return words and [part for word in words for part in re.split(r",(?![^\[]*\])", word) if part]


def _described(result: Fit | Posterior | NutsFit, variables: list[str] | None) -> Output:
    from stanvi.results.display.numbers import as_text

    frame = result.summary(variables)
    shown, cut = frame, ""
    if len(frame) > _PRINTED_ROWS and variables is None:
        shown = frame.groupby(frame.index.str.replace(r"\[.*", "", regex=True), sort=False).head(10)
        cut = "\n(the first 10 of each variable; `stanvi summary --variables NAME` shows all)"
    table = as_text(shown, "sd").to_string()
    text = f"{table}{cut * (len(shown) < len(frame))}\n\n{result}"
    return Output(text, _plain(_facts(result) | {"summary": frame.to_dict("index")}))


def _facts(result: Fit | Posterior | NutsFit) -> dict[str, Any]:
    diagnostics = dataclasses.asdict(result.diagnostics)
    if isinstance(result, NutsFit):
        del diagnostics["stages"]
        names = "sampler", "divergences", "gradient_evaluations", "seconds", "seed"
        own = {name: getattr(result, name) for name in names}
        return {"method": "nuts", "diagnostics": diagnostics} | own
    if isinstance(result, Posterior):
        return {"method": result.method, "diagnostics": diagnostics, "fit": _facts(result.fit)}
    del diagnostics["elbo_trace"]
    return {"info": dataclasses.asdict(result.info), "diagnostics": diagnostics}


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
