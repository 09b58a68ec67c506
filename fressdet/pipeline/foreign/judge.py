"""Decides whether an image gets a warning, and which.

Noticing costs next to nothing: the distance of a few swatches from the model's look, and whether any sure box was
found. Only an image that raises a doubt is diagnosed, by trying remedies on one part of it.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np

from fressdet.errors import InputError, Notice, UsageError
from fressdet.geometry.boxes import Floats
from fressdet.model.look import Look, Swatches, describe, guessed_look, sharpness
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.foreign.remedies import (
    Remedy,
    other_orders,
    other_scales,
    other_units,
    undeclared_offset,
    usual_orders,
)
from fressdet.pipeline.foreign.trial import Outcome, Trial, sureness
from fressdet.pipeline.ground import pixel_size
from fressdet.pipeline.options import Options
from fressdet.pipeline.rescale import FORM_WORDS, has_fractions
from fressdet.raster.image import Image
from fressdet.spelling import option

# Distances, where 1 is the limit of the model's look.
_DOUBTFUL = 0.8  # with weak boxes
_UNLIKE = 1.1  # with weak boxes and no remedy; other cameras' ordinary frames lie a little past the limit
_ALIEN = 1.6  # boxes mean nothing from here on, however sure
# Of the image's own distance, that a remedy must reach to be worth a trial. Some band order is nearer by chance.
_NEARER, _NEARER_ORDER = 0.75, 0.65

# Sureness.
_WEAK = 0.5
_CLEARLY_SURER = 0.35  # and also twice as sure
_SURER_BY_ITSELF = 1.0  # where nothing else points to a fault, since empty ground gives a lucky box now and then
_AS_SURE = 0.85  # of the surest, for a plainer remedy to be advised in its place

_SHARPNESS_MARGIN = 0.06
_LIKE_AREAS = 8  # the factor within which images are of one size
_SMALLEST_TRIAL = 48  # pixels
_CODES = {"rescale": "value_range", "bands": "band_order", "scale": "object_size"}


@dataclass
class _Like:
    """What was learned from the files of one kind, so that a thousand of them are not each diagnosed."""

    seen: int = 0  # since a diagnosis last found a remedy
    remedy: Remedy | None = None

    def is_due(self, is_odd: bool) -> bool:
        """While diagnoses find nothing, they get rarer: each 2nd, 4th, 8th odd file, and each 8th, 64th other one."""
        self.seen += 1
        return self.remedy is not None or math.log2(self.seen) % (1 if is_odd else 3) == 0

    def learn(self, remedy: Remedy | None) -> None:
        self.seen, self.remedy = 0 if remedy or self.remedy else self.seen, remedy


@lru_cache(maxsize=256)
def _like(_kind: Hashable) -> _Like:
    return _Like()


@dataclass(frozen=True)
class Judge:
    trial: Trial
    image: Image
    options: Options
    swatches: Swatches
    scores: Floats  # of the image's best boxes

    def warning(self) -> Notice | None:
        if self._sureness >= _WEAK and not self._is_odd:
            return None
        name = self.image.source.name
        if remedy := self._remembered_diagnosis():
            return Notice(_CODES[remedy.name], f"{name}: {remedy.cause}; give {option(remedy.name, remedy.value)}")
        is_blurred = self._sharpness < 0 and self._distance > 1  # two signs agree
        if is_blurred or self._distance > (_UNLIKE if self._sureness < _WEAK else _ALIEN):
            how = self._look.difference(describe(self.swatches, self._spec.bands))
            unlike = f"{name}: is unlike the model's training images, being {how}, so objects may be missed"
            return Notice("unlike_training", f"{unlike}; check its bands and units, or fine-tune the model on it")
        return None

    def _remembered_diagnosis(self) -> Remedy | None:
        is_far = self._distance > 1
        size = round(math.log(self.image.rows * self.image.cols, _LIKE_AREAS))
        like = _like((self._spec.id, repr(self.options.given()), size, self._sign(), self._sharpness))
        # A remedy is passed on only between files that are both plainly foreign.
        if like.is_due(self._is_odd) and not (is_far and like.remedy):
            like.learn(self._diagnosis())
        return like.remedy

    def _sign(self) -> Hashable:
        """Far files are alike if the same remedy is nearest, and other odd ones if their values span about as much."""
        if self._distance > 1:
            return repr([hint.value for hint in self._hints[:1]])
        return round(math.log2(np.ptp(self.swatches))) if self._is_odd else None

    def _diagnosis(self) -> Remedy | None:
        tried = []
        remedies = [*self._stretches(), *self._hints, *self._scales()]
        if self._spec.look is None:  # its bands' statistics cannot tell their order
            remedies += usual_orders(self._spec, self._band_numbers)
        for remedy in remedies:
            with suppress(InputError, UsageError):  # then it is no remedy
                outcome = self.trial.run(replace(self.options, **{remedy.name: remedy.value}))
                tried.append(self._as_tried(remedy, outcome))
        # Where several do as well, an exact one comes before an estimate, which depends on what the image shows.
        tried.sort(key=lambda remedy: (not remedy.is_usual, not remedy.is_exact))
        familiar = [remedy for remedy in tried if remedy.distance < _UNLIKE]
        own = 0.0 if self._distance > _ALIEN else self._sureness
        if surer := [remedy for remedy in familiar if remedy.sureness > self._to_beat(remedy, own)]:
            surest = max(remedy.sureness for remedy in surer)
            return next(remedy for remedy in surer if remedy.is_usual or remedy.sureness >= _AS_SURE * surest)
        # There may be no object to be surer of. A cause that is beyond doubt is still worth naming.
        harmless = (remedy for remedy in familiar if remedy.sureness >= _AS_SURE * min(own, 1))
        return next(chain(filter(self._is_beyond_doubt, harmless), filter(self._is_glaring, familiar)), None)

    def _to_beat(self, remedy: Remedy, own: float) -> float:
        if remedy.name == "scale" and self._sharpness:  # two signs agree
            return own + _CLEARLY_SURER / 2
        if own < _WEAK and self._is_far_nearer(remedy):  # and so do these
            return own + _CLEARLY_SURER / 4
        is_backed = self._is_odd or (remedy.name != "scale" and remedy.distance < _NEARER * self._distance)
        return max(own + (_CLEARLY_SURER if is_backed else _SURER_BY_ITSELF), 2 * own)

    def _is_beyond_doubt(self, remedy: Remedy) -> bool:
        return remedy.is_usual or (self._distance > 1 and self._is_far_nearer(remedy))

    def _is_glaring(self, remedy: Remedy) -> bool:
        """A foreign image can give surer boxes than the true one, since some of them are false."""
        return self._distance > _UNLIKE and self._is_far_nearer(remedy, 3)

    def _is_far_nearer(self, remedy: Remedy, times: float = 2) -> bool:
        return remedy.name != "scale" and remedy.distance < self._distance / times

    def _as_tried(self, remedy: Remedy, outcome: Outcome) -> Remedy:
        values = outcome.image.values
        if remedy.value == "auto" and values and values.form in FORM_WORDS:
            remedy = remedy._replace(cause=f"its values look like {FORM_WORDS[values.form]}", is_usual=True)
        distance = remedy.distance or (self._distance_of(outcome.swatches) if len(outcome.swatches) else 0)
        return remedy._replace(distance=distance, sureness=outcome.sureness)

    @cached_property
    def _hints(self) -> list[Remedy]:
        """The remedies that bring the swatches nearer, nearest first."""
        remedies = other_orders(self._band_numbers, self.swatches, self._distance_of)
        if self.image.values is None:
            remedies += other_units(self._spec, self.swatches, self._distance_of)
        shares = (1 if each.is_usual else _NEARER_ORDER if each.name == "bands" else _NEARER for each in remedies)
        nearer = [each for each, share in zip(remedies, shares, strict=True) if each.distance < share * self._distance]
        return sorted(nearer, key=lambda remedy: remedy.distance)

    def _stretches(self) -> list[Remedy]:
        """A stretch makes any image familiar, and the noise of an empty one bright, so it needs a reason."""
        may_be_other_units = self.image.values is None and has_fractions(self.image)
        if self.options.rescale == "auto" or not (self._distance > 1 or may_be_other_units):
            return []
        return [Remedy("rescale", "auto", "its values are not in the range that the model knows")]

    def _scales(self) -> list[Remedy]:
        image, spec = self.image, self._spec
        if self.options.scale or ((spec.resolution or spec.pixel_sizes) and pixel_size(image.source, self.options)):
            return []
        least = _SMALLEST_TRIAL / min(image.rows, image.cols)
        return other_scales([factor for factor in self._likely_factors() if factor >= least])

    def _likely_factors(self) -> tuple[float, ...]:
        if self._sharpness < 0:
            return 0.25, 0.5
        if self._sharpness > 0:
            return (0.25, 3) if self._distance > 1 else (3,)  # rounding sharpens a flat image
        # A true close or far view is as sharp as any image, so only a trial shows it.
        return (0.25, 3) if self._sureness < _WEAK else (0.25,)

    @cached_property
    def _is_odd(self) -> bool:
        """Whether its pixels raise a doubt."""
        is_distant = self._distance > (_DOUBTFUL if self._sureness < _WEAK else 1)
        return is_distant or bool(self._sharpness or undeclared_offset(self._spec, self.swatches))

    @cached_property
    def _sureness(self) -> float:
        return sureness(self.scores, self._spec)

    @cached_property
    def _sharpness(self) -> int:
        """Return -1 if it is smoother than nearly every training image, 1 if it is sharper, and else 0."""
        own, (least, most) = sharpness(self.swatches), self._look.sharpness
        return (own > most + _SHARPNESS_MARGIN) - (own < least - _SHARPNESS_MARGIN)

    @cached_property
    def _distance(self) -> float:
        return self._distance_of(self.swatches)

    def _distance_of(self, swatches: Swatches) -> float:
        return self._look.distance(describe(swatches, self._spec.bands))

    @cached_property
    def _look(self) -> Look:
        return self._spec.look or guessed_look(self._spec.bands)

    @property
    def _band_numbers(self) -> list[int]:
        return [index + 1 for index in self.image.choice.data]

    @property
    def _spec(self) -> ModelSpec:
        return self.trial.runner.spec
