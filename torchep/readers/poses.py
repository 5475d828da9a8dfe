"""Choosing body parts from a DeepLabCut or SLEAP table. Each individual becomes a track."""

from torchep.errors import InputError
from torchep.readers.guards import counted, listing
from torchep.readers.names import SPATIAL, matching
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.roles import Roles
from torchep.readers.table import Table


def pose_roles(
    table: Table, poses: list[tuple[str, str, str]], options: ReadOptions
) -> list[Roles]:
    """One choice of columns for each individual that has all the body parts asked for.

    Parts written as "mouse1/nose" make one track, in which several individuals can be joined.
    """
    parts = list(dict.fromkeys(part for _, part, _ in poses if part))
    animals = sorted({animal for animal, part, _ in poses if part})
    choices = f"The body parts are {listing(parts, 100)}."
    if any(animals):
        choices += f" For one individual, write {listing([f'{animals[0]}/{parts[0]}'])}."
    if options.columns is None and len(parts) != 1:
        raise InputError(f"Choose body parts with --columns (columns=). {choices}")
    wanted = [str(name) for name in options._named_columns or parts]
    joint = any(animals) and all("/" in name for name in wanted)
    others = [c for c, pose in enumerate(poses) if not pose[1] and pose[2] in ("coords", "")]
    frame = next((c for c in others if not table.is_empty(c)), None)
    if frame is not None and (switched_off(options.frame_column) or not table.is_numeric(frame)):
        frame = None
    found = []
    for animal in [None] if joint else animals:
        own = [c for c, (a, _, axis) in enumerate(poses) if axis in SPATIAL and animal in (a, None)]
        points = [f"{poses[c][0]}/{poses[c][1]}" if joint else poses[c][1] for c in own]
        names = [f"{point}_{poses[c][2]}" for point, c in zip(points, own, strict=True)]
        matches = [
            sorted(matching(name, points), key=names.__getitem__) or matching(name, names)
            for name in wanted
        ]
        if all(matches):
            picked = list(dict.fromkeys(i for match in matches for i in match))
            scores = {(*poses[own[i]][:2], "likelihood") for i in picked}
            found.append(
                Roles(
                    coordinates=[own[i] for i in picked],
                    names=[names[i] for i in picked],
                    frame=frame,
                    likelihoods=[c for c, pose in enumerate(poses) if pose in scores],
                    asked=True,
                )
            )
    if not found:
        raise InputError(f"--columns: no individual has all of {listing(wanted)}. {choices}")
    if unused := len(parts) - len({poses[c][1] for c in found[0].coordinates}):
        table.notes.append(f"Did not use {counted(unused, 'other body part')}.")
    return found
