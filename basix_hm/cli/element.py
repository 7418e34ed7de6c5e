"""`basix-hm element`."""


def add_parser(commands):
    return commands.add_parser("element")


def run(arguments):
    raise NotImplementedError
