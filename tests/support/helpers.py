"""The former home of the modules beside this one. Import from those."""

from support import *  # noqa: F403
from support.expectations import *  # noqa: F403
from support.media import *  # noqa: F403
from support.meshes import *  # noqa: F403
from support.norms import *  # noqa: F403
from support.problems import *  # noqa: F403
from support.references import *  # noqa: F403
