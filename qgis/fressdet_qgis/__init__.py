"""A QGIS Processing plugin that runs the `fressdet` command. It needs nothing but QGIS's own Python."""


def classFactory(_interface: object) -> object:
    from .provider import Plugin

    return Plugin()
