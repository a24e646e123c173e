"""A Griffe extension, so that the reference shows the signature of an inherited constructor."""

import griffe


class InheritedConstructors(griffe.Extension):
    """Kernels say `__init__ = Parent.__init__` for Equinox, which Griffe takes for an attribute."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if isinstance(cls.members.get("__init__"), griffe.Attribute):
            cls.del_member("__init__")
