from tests.released import record

record()
