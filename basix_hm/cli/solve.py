"""`basix-hm solve`."""


def add_parser(commands):
    return commands.add_parser("solve")


def run(arguments):
    raise NotImplementedError
