"""workload.py SEED CALLS [IMAGE]: seeded calls in the current folder, and a dot after each.

With IMAGE, the folder is on an ext4 in that file, which is copied to IMAGE.N after call N.
Before each copy, the kernel may be made to do what its timers would: commit, or write a page back.
"""
import ctypes, mmap, os, random, sys

seed, calls, image = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
rng, timers = random.Random(seed), random.Random(-seed - 1)
libc, long = ctypes.CDLL(None, use_errno=True), ctypes.c_int64
os.umask(0o022)


def walk():
    found = [(top, sorted(names)) for top, _, names in os.walk(".")]
    return sorted(top for top, _ in found), sorted(f"{top}/{name}" for top, names in found for name in names)


def on(path, flags, call):
    fd = os.open(path, flags, 0o644)
    try:
        call(fd)
    finally:
        os.close(fd)


def store(fd, offset, byte, sync):
    with mmap.mmap(fd, 0) as mapping:
        mapping[offset] = byte
        if sync:
            mapping.flush(offset // mmap.PAGESIZE * mmap.PAGESIZE, 1)


def call(number):
    folders, files = walk()
    folder, new = rng.choice(folders), f"{rng.choice(folders)}/{rng.choice('abc')}"
    file = rng.choice(files) if files else new
    size = os.path.getsize(file) if files else 0
    place = rng.choice([0, size, size, rng.randrange(size + 1), 4096 - rng.randrange(200), size + 4096])
    data = bytes([65 + number]) * rng.choice([1, 40, 300])
    write = lambda flags: on(file, os.O_WRONLY | flags, lambda fd: os.pwrite(fd, data, place))
    fallocate = lambda mode, len: on(file, os.O_WRONLY, lambda fd: libc.fallocate(fd, mode, long(place), long(len)))
    rng.choice([
        *[lambda: write(0)] * 5,
        *[lambda: on(new, os.O_WRONLY | os.O_CREAT, lambda fd: os.write(fd, data))] * 2,
        *[lambda: os.rename(file, new)] * 2,
        lambda: write(rng.choice([os.O_SYNC, os.O_DSYNC])),
        lambda: on(file, os.O_WRONLY | os.O_TRUNC, lambda fd: os.write(fd, data)),
        lambda: os.truncate(file, rng.choice([max(size - 100, 0), size + 100, 4096])),
        lambda: fallocate(*rng.choice([(0, 100), (3, 100), (3, 4096), (16, 100)])),
        lambda: size and on(file, os.O_RDWR, lambda fd: store(fd, place % size, data[0], rng.random() < 0.5)),
        lambda: os.link(file, new),
        lambda: os.unlink(file),
        lambda: os.mkdir(f"{folder}/{rng.choice('de')}"),
        lambda: rng.choice([os.rmdir, lambda old: os.rename(old, "f")])(folder),
        lambda: os.chmod(file, 0o600 + number),
        *[lambda: on(file, os.O_RDONLY, rng.choice([os.fsync, os.fdatasync]))] * 4,
        lambda: on(folder, os.O_RDONLY, rng.choice([os.fsync, os.fsync, libc.syncfs])),
    ])()


def copy(number):
    for file in walk()[1]:
        if timers.random() < 0.15:
            page, write_and_wait = timers.choice([0, 4096, 8192]), 7
            on(file, os.O_RDONLY, lambda fd: libc.sync_file_range(fd, long(page), long(4096), write_and_wait))
    if timers.random() < 0.25:
        on("../lost+found", os.O_RDONLY, os.fsync)
    # Only a copy of one moment is what a cut leaves.
    before, now = None, open(image[0], "rb").read()
    while before != now:
        before, now = now, open(image[0], "rb").read()
    with open(f"{image[0]}.{number}", "wb") as out:
        out.write(now)


for number in range(calls):
    while True:
        try:
            call(number)
            break
        except OSError:
            pass
    if image:
        copy(number)
    os.write(1, b".")
