"""The methods by name, and what each does to its scores unless told otherwise."""

from typing import NamedTuple

from wingtrace.behavior.bouts.methods.adaboost import AdaBoost
from wingtrace.behavior.bouts.methods.interface import Scorer
from wingtrace.behavior.bouts.methods.structured import SemiStructuredSvm, StructuredSvm
from wingtrace.behavior.bouts.methods.svm import FrameSvm, WindowSvm
from wingtrace.behavior.bouts.methods.trees import Trees
from wingtrace.core.choices import BoutMethod, Post


class Entry(NamedTuple):
    scorer: type[Scorer]
    post: tuple[Post, ...]
    context_scorer: type[Scorer] = Trees


METHODS = {
    BoutMethod.TREES: Entry(Trees, (Post.HMM,)),
    BoutMethod.FRAME_SVM: Entry(FrameSvm, (Post.HMM,)),
    BoutMethod.WINDOW_SVM: Entry(WindowSvm, (Post.HMM,)),
    BoutMethod.STRUCTURED_SVM: Entry(StructuredSvm, ()),
    BoutMethod.SEMI_STRUCTURED_SVM: Entry(SemiStructuredSvm, ()),
    BoutMethod.ADABOOST: Entry(AdaBoost, (Post.CONTEXT, Post.CONTEXT), AdaBoost),
}
