# The program of v1.rec, which makes each kind of call. That sample is never recorded again.
import ctypes, mmap, os

new = os.open("etc/conf.new", os.O_WRONLY | os.O_CREAT, 0o644)
os.write(new, b"mode\n")
os.fsync(new)
os.close(new)
os.rename("etc/conf.new", "etc/conf")
os.fsync(os.open("etc", os.O_RDONLY))

data = os.open("data", os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_DSYNC, 0o644)
os.write(data, b"head")
os.pwrite(os.open("data", os.O_WRONLY | os.O_SYNC), b"sync", 4)
os.posix_fallocate(data, 0, 100)
punch_hole = 3
ctypes.CDLL(None).fallocate(data, punch_hole, ctypes.c_int64(1), ctypes.c_int64(2))
with mmap.mmap(data, 100) as mapping:
    mapping[0] = ord("M")
    mapping.flush()
os.fdatasync(data)
os.chmod("data", 0o640)
os.utime("data", (1_700_000_000, 1_700_000_000))
os.setxattr("data", "user.unit", b"volt")

os.write(os.open(".", os.O_WRONLY | os.O_TMPFILE), b"gone")
os.mkdir("spool")
os.link("data", "spool/data")
os.unlink("spool/data")
os.rmdir("spool")
os.sync()
print("saved", flush=True)
