"""A proof as the arrays of a certificate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from symreach.algorithms.certification.cells import CellSearch
from symreach.algorithms.certification.subjects import Key
from symreach.checker.reading.claim import VERSION
from symreach.checker.reading.proof import Accuracy, Cells, Cover, Proof
from symreach.common.arrays import Array
from symreach.model.documents.writing import text_of


def cover_of(search: CellSearch) -> Cover:
    """As it stands: a node that is still open is written as a leaf."""
    cells = [cell for cell in search.cells.values() if cell.root]
    numbers: dict[Key, int] = {}
    rows, thresholds = [], []
    for root in (search.start, *(cell.root for cell in cells if cell.root)):
        for node in root.preorder():
            if node.split:
                rows.append([numbers.setdefault(node.split[0], len(numbers)), 0, 0])
            else:
                rows.append([-1, node.course.landing, node.course.level])
            thresholds.append(node.split[1] if node.split else 0.0)
    shape, bench = (len(cells), len(search.grid.edges)), search.trees.bench
    return Cover(
        bench.accuracy,
        bench.lead,
        np.array(list(numbers), dtype=np.int64).reshape(-1, 4),
        np.array(rows, dtype=np.int64),
        np.array(thresholds, dtype=float),
        Cells(
            search.grid.edges,
            np.reshape([cell.lo for cell in cells], shape),
            np.reshape([cell.hi for cell in cells], shape),
            np.array([cell.step for cell in cells], dtype=np.int64),
            np.array([cell.rank for cell in cells], dtype=np.int64),
        ),
        bench.subject.multipliers,
    )


def entries_of(claim: Array, proof: Proof) -> dict[str, Array]:
    arrays = {"format": np.array("symreach"), "version": np.array(VERSION)}
    arrays |= {"kind": np.array("certificate"), "claim": claim}

    def put(name: str, accuracy: Accuracy, own: Mapping[str, Array]) -> dict[str, Any]:
        arrays[f"{name}/substeps"] = accuracy.substeps.astype(np.int64)
        arrays.update({f"{name}/{key}": array for key, array in own.items()})
        return {"noise": int(accuracy.noise), "order": accuracy.order}

    document: dict[str, Any] = {"covers": {}, "witness": None}
    for name, cover in proof.covers.items():
        own = cover.cells._asdict() | {"edges": np.concatenate(cover.cells.edges)}
        own["edge_counts"] = np.array([len(edges) for edges in cover.cells.edges], dtype=np.int64)
        own |= {
            "quantities": cover.quantities,
            "trees": cover.trees,
            "thresholds": cover.thresholds,
        }
        rows = [[[number, str(weight)] for number, weight in row] for row in cover.multipliers]
        hints = {"lead": cover.lead, "multipliers": rows}
        document["covers"][name] = put(name, cover.accuracy, own) | hints
    if witness := proof.witness:
        own = {"signals": witness.signals, "held": witness.held, "at_instant": witness.at_instant}
        document["witness"] = put("witness", witness.accuracy, own) | {
            "start": list(map(str, witness.start)),
            "step": witness.step,
            "instant": str(witness.instant),
            "requirement": witness.requirement,
        }
    return arrays | {"proof": text_of(document)}
