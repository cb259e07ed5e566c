"""One step from a general state, as a stage of a certificate.

Each vector that the state stores is an unknown, measured from an offset in x* and the gradients
there. A `raw` stage takes them all as free. A `reduced` one has the method's invariants, such as
"the stored mean is the table's mean", in place of some.
"""

import itertools
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Self

import numpy as np

from vrjax import checker
from vrjax.checker import Json, Scope, Sum
from vrjax.theory.classes.functions import text
from vrjax.theory.classes.rationals import Span
from vrjax.theory.proofs.reading.formal import refuse
from vrjax.theory.proofs.reading.reader import Outcomes, Reader
from vrjax.theory.proofs.reading.symbols import Combination, Unknown, added, is_symbol, split
from vrjax.theory.proofs.reading.transcript import OWN, Transcript
from vrjax.theory.proofs.reading.trees import Slot, Tree, leaf_name

Slots = dict[str, Slot]
Offsets = Mapping[str, Sum]


def named_slots(reader: Reader, on: Transcript, *states: Tree) -> Slots:
    """The vectors that all these states have, by the names that a certificate gives them."""
    names, slots = Transcript(reader.functions), {}
    for slot in states[0].slots(reader.functions):
        if not any(isinstance(stored(on, state, slot), Unknown) for state in states):
            hint = re.sub(r"^vectors\[(\d)](\.table)?", r"z\1", slot.name.removeprefix("iterate."))
            hint = "x" if hint in ("vector", "point") else hint
            names.unknown(name := names.fresh(hint, OWN * (slot.rows is not None)))
            slots[name] = slot
    return slots


def stored(on: Transcript, state: Tree, slot: Slot, entry: int = 0) -> Sum | Unknown:
    v = on.whole(state.arrays[slot.leaf][slot.at(entry)])
    if isinstance(v, Unknown) or not on.functions.averaged:
        return v
    return on.generic(v) if entry else on.batched(v)


def numbers_forgotten(state: Tree) -> Tree:
    """The state with all that depends on the function unknown, and its constants as they are."""
    arrays = []
    for path, array in zip(state.paths(), state.copy().arrays, strict=True):
        cause = f"depends on its state's {leaf_name(path)}, a number computed from the iterates"
        for index in np.ndindex(array.shape if array.dtype == object else (0,)):
            if is_symbol(entry := array[index]):
                array[index] = Unknown(getattr(entry, "cause", cause))
        arrays.append(array)
    return state._replace(arrays=arrays)


class Stepping:
    """A state, and the states after each outcome of a step."""

    def __init__(self, reader: Reader, on: Transcript, state: Tree) -> None:
        self.reader, self.on, self.state = reader, on, state
        self.after, self.odds = list[Tree](), list[Fraction]()

    def step(self, outcomes: Outcomes) -> Self:
        self.after = [self.reader.step(self.on, self.state, draw) for draw, _ in outcomes]
        self.odds = [p for _, p in outcomes]
        return self

    def outcomes(self, slots: Slots, offsets: Offsets) -> list[Json]:
        """What each outcome puts in the next state's slots."""
        found = []
        for after, p in zip(self.after, self.odds, strict=True):
            one: Json = {"probability": text(p), "next": {}}
            for name, slot in slots.items():
                for entry in range(1 + (slot.rows is not None)):
                    if isinstance(v := stored(self.on, after, slot, entry), Unknown):
                        refuse(self.reader.name, v.cause)
                    v = self.on.written(added(v, offsets.get(name, Sum()) * -1))
                    if not entry or v != one["next"][name]:
                        one.setdefault("drawn" if entry else "next", {})[name] = v
            found.append(one)
        return found


class General(Stepping):
    """A state whose vectors are unknown."""

    def __init__(self, reader: Reader, like: Tree, slots: Slots, offsets: Offsets) -> None:
        super().__init__(reader, on := Transcript(reader.functions), like.copy())
        for name, slot in slots.items():
            v, array = on.unknown(name) + offsets.get(name, Sum()), self.state.arrays[slot.leaf]
            array[slot.at(0)] = on.entries(v)
            if slot.rows is not None:
                array[slot.at(1)] = Combination.of(on.select(v, "j"))
        self.x = reader.point(on, self.state)


def reads(thing: Json) -> set[str]:
    """The names in a line, a vector or a form."""
    if isinstance(thing, list):
        return {split(key)[0] for _, *keys in thing for key in keys}
    return {split(key)[0] for key in thing.get("at", thing.get("is", thing))}


def needed(lines: Sequence[Json], wanted: Iterable[str]) -> tuple[list[Json], set[str]]:
    """The lines behind these names, and every name that they read."""
    names, kept = set(wanted), []
    for line in reversed(lines):
        if names & {line["name"], line.get("value")}:
            kept.append(line)
            names |= reads(line) | {line["name"]}
    return kept[::-1], names


def moves(outcomes: Iterable[Json], name: str) -> list[Json]:
    return [one[side][name] for one in outcomes for side in one if name in _side(one, side)]


def _side(outcome: Json, side: str) -> Json:
    return {} if side == "probability" else outcome[side]


def only(outcomes: Iterable[Json], names: Iterable[str]) -> list[Json]:
    """The outcomes, for these slots alone."""
    found = []
    for one in outcomes:
        kept = {side: {k: v for k, v in _side(one, side).items() if k in names} for side in one}
        found.append({k: v for k, v in kept.items() if v} | {"next": kept["next"]})
        found[-1]["probability"] = one["probability"]
    return found


def raw(slots: Iterable[str], points: list[Json]) -> Json:
    tables = [name for name in slots if name.endswith(OWN)]
    return {"state": list(slots), **({"tables": tables} if tables else {}), "points": points}


def signature(examples: Sequence[Scope], key: str) -> Sum:
    """A vector in all of the examples at once."""
    return Sum(
        {
            (k, side, atom): Fraction(p, q)
            for k, scope in enumerate(examples)
            for side in range(len(scope.sides))
            for atom, p, q in scope.world.place(scope.named(key, side))
        }
    )


def keys_of(name: str) -> list[str]:
    return [f"{name}[mean]", name] if name.endswith(OWN) or name == "ei*" else [name]


def reduced(stage: Json, examples: Sequence[Scope]) -> Json:
    """A raw stage's state and points, with the linear relations that all the examples meet."""
    plain, every, rows = Span(), Span(), dict[str, Sum]()
    free, points, waiting = [], [], list(stage["points"])
    known = set(examples[0].world.stars)

    def add(name: str) -> None:
        nonlocal plain
        for key in keys_of(name):
            every.add(key, row := signature(examples, key))
            if key == keys_of(name)[0]:
                rows[key] = row
        key = keys_of(name)[0]
        if not plain.add(key, rows[key]) and name in free and key != name:
            # No line can say what a free table's mean equals, so relations go through that mean.
            plain = Span()
            for other in sorted(rows, key=lambda one: split(one)[0] not in free or "[" not in one):
                plain.add(other, rows[other])

    for star in examples[0].world.stars:
        add(star)
    for name in [None, *stage["state"]]:
        if name:
            weights = (every if name.endswith(OWN) else plain).weights(signature(examples, name))
            if weights is None:
                free.append(name)
                add(name)
            else:
                points.append({"name": name, "is": {k: text(c) for k, c in weights.items()}})
            known.add(name)
        for line in [*waiting]:
            if reads(line) <= known:
                waiting.remove(line)
                points.append(line)
                known.add(line["name"])
                if not line.get("any"):
                    add(line["name"])
    return raw(free, points)


def example(on: Transcript, state: Tree, stage: Json, slots: Slots, offsets: Offsets) -> Scope:
    """The scope of a raw stage at one state."""
    names = {}
    for name in stage["state"]:
        v = stored(on, state, slots[name])
        assert isinstance(v, Sum)
        names[name] = on.scope.vector(on.written(added(v, offsets.get(name, Sum()) * -1)))
    return Scope(on.world, [names], "'0").run(stage["points"])


def stepped(
    reader: Reader, stage: Json, following: Json
) -> tuple[Scope, list[tuple[Fraction, Scope]]]:
    """The checker's own scopes for a stage, and for each of its next states."""
    try:
        now = checker.begin(reader.functions.checked(), stage)
        return now, checker.successors(now, stage, following)
    except checker.Damaged as error:
        refuse(reader.name, f"takes a step that a certificate cannot describe: {error}")


def terms(stage: Json, now: Scope, without: Container[str] = ()) -> list[list[str]]:
    """The terms that a potential may have: products of two of the stage's vectors, and values."""
    asked = [line for line in stage["points"] if "function" in line]
    names = stage["state"] + [line["name"] for line in asked if not line.get("any")]
    names += [line["name"] for line in stage["points"] if "is" in line]
    names = [name for name in names if name not in without]
    span, heights, c = Span(), Span(), now.world.c
    plain = [key for key, *_ in map(keys_of, names) if span.add(key, signature([now], key))]
    tables = [key for key in names if key.endswith(OWN) and span.add(key, signature([now], key))]
    groups = [[f"{key}[{j}]" for key in plain] for j in c.parts] if c.M else [plain]
    pairs = (itertools.combinations_with_replacement(group, 2) for group in (*groups, tables))
    values = [line["value"] for line in asked if line["value"] not in without]
    values = [name for name in values if heights.add(name, _values(now.form([["1", name]])))]
    return [*map(list, itertools.chain(*pairs)), *([name] for name in values)]


def _values(form: Sum) -> Sum:
    return Sum({key: c for key, c in form.items() if isinstance(key, str)})


def weighted(listed: Sequence[Sequence[str]], weights: Iterable[Fraction]) -> Json:
    return [[text(w), *term] for term, w in zip(listed, weights, strict=True) if w]
