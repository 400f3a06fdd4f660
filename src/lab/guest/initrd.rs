//! The guest's first filesystem: busybox, some kernel modules, and the script to run.

use std::collections::HashSet;
use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Script;
use super::kernel::Kernel;
use crate::lab::programs::output;
use crate::{Error, Result};

/// What `modprobe` can load in a guest. Each has the modules that the kernel would ask for by an
/// alias, which only a complete `/lib/modules` could resolve.
const MODULES: [(&str, &[&str]); 12] = [
    ("9p", &["virtio_pci", "9pnet_virtio"]),
    ("nandsim", &[]),
    ("ubi", &[]),
    ("ubifs", &["zstd", "lzo", "deflate"]),
    ("jffs2", &[]),
    ("mtdblock", &[]),
    ("fuse", &[]),
    ("loop", &[]),
    ("overlay", &[]),
    ("ext4", &["crc32c_generic"]),
    ("f2fs", &["crc32_generic"]),
    (
        "vfat",
        &["nls_cp437", "nls_ascii", "nls_iso8859_1", "nls_utf8"],
    ),
];

/// The serial ports are the kernel's console, the script's output and its exit status.
const INIT: &str = r#"#!/guest/busybox sh
B=/guest/busybox
$B mount -t proc proc /proc; $B mount -t sysfs sysfs /sys; $B mount -t devtmpfs dev /dev
$B mount -t debugfs debugfs /sys/kernel/debug; $B mount -t tracefs tracefs /sys/kernel/tracing
$B mkdir /dev/shm; $B mount -t tmpfs shm /dev/shm; $B mount -t tmpfs -o size=80% tmp /tmp
$B ln -s /proc/self/fd /dev/fd; $B ln -s /proc/mounts /etc/mtab
$B ln -s fd/0 /dev/stdin; $B ln -s fd/1 /dev/stdout; $B ln -s fd/2 /dev/stderr
/guest/modprobe 9p
share() { $B mkdir -p $2; $B mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000$3 $1 $2; }
export PATH=/guest:/opt:/usr/local/bin:/usr/sbin:/usr/bin HOME=/root
exec 3> /dev/ttyS1; $B stty raw 115200 <&3
"#;
/// Setting a port's modes waits until it has sent everything.
const END: &str = "$B stty raw <&3; $B sync; echo $status > /dev/ttyS2; $B poweroff -f\n";

/// Whether a program runs without a loader, of which the first filesystem has none.
pub fn is_static(program: &Path) -> bool {
    // The loader's path follows the program's headers.
    let has_loader = |bytes: Vec<u8>| bytes.windows(8).take(4096).any(|it| it == b"/ld-linu");
    fs::read(program).is_ok_and(|bytes| !has_loader(bytes))
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

struct Builder<'a> {
    root: PathBuf,
    kernel: &'a Kernel,
    added: HashSet<String>,
    /// The cases of the `modprobe` script.
    cases: String,
}

impl Builder<'_> {
    fn file(&self, name: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        let path = self.root.join(name);
        fs::write(&path, bytes)
            .and_then(|()| fs::set_permissions(&path, fs::Permissions::from_mode(0o755)))
            .map_err(Error::host(&path))
    }

    fn module(&mut self, name: &str, also: &[&str]) -> Result<()> {
        if !self.added.insert(name.into()) {
            return Ok(());
        }
        let mut needs: Vec<_> = also.iter().map(|&name| name.to_owned()).collect();
        if let Some(module) = self.kernel.module(name)? {
            self.file(&format!("guest/{name}.ko"), module.bytes)?;
            needs.extend(module.needs);
        }
        let _ = writeln!(self.cases, "{name}) needs='{}';;", needs.join(" "));
        needs.iter().try_for_each(|need| self.module(need, &[]))
    }

    fn modprobe(&self) -> String {
        format!(
            "#!/guest/busybox sh\n\
             name=$1; shift\n\
             case $name in\n{}*) echo \"modprobe: the guest has no $name\" >&2; exit 1;;\nesac\n\
             [ -d /sys/module/$name ] && exit\n\
             for need in $needs; do /guest/modprobe $need; done\n\
             [ ! -f /guest/$name.ko ] || exec /guest/busybox insmod /guest/$name.ko \"$@\"\n",
            self.cases
        )
    }
}

fn init(script: &Script) -> String {
    let mut text = String::from(INIT);
    for (tag, share) in script.shares.iter().enumerate() {
        let options = if share.writable {
            ""
        } else {
            ",ro,cache=loose"
        };
        let _ = writeln!(text, "share share{tag} {} {options}", share.guest);
    }
    let words: Vec<_> = script.words.iter().map(|word| quoted(word)).collect();
    let run = "/bin/sh /guest/script";
    let _ = writeln!(
        text,
        "{run} {} < /dev/null >&3 2>&3; status=$?",
        words.join(" ")
    );
    text + END
}

/// Makes the archive in `folder`, and returns its path.
pub fn build(folder: &Path, busybox: &Path, kernel: &Kernel, script: &Script) -> Result<PathBuf> {
    let root = folder.join("root");
    let links = ["bin", "sbin", "lib", "lib64"].map(|name| (format!("usr/{name}"), name));
    let prepare = || {
        for name in [
            "guest", "proc", "sys", "dev", "mnt", "etc", "tmp", "root", "run",
        ] {
            fs::create_dir_all(root.join(name))?;
        }
        fs::copy(busybox, root.join("guest/busybox"))?;
        symlink("busybox", root.join("guest/rmmod"))?;
        // Programs such as awk are reached through these links.
        fs::create_dir(root.join("etc/alternatives"))?;
        for link in fs::read_dir("/etc/alternatives")
            .into_iter()
            .flatten()
            .flatten()
        {
            if let Ok(target) = fs::read_link(link.path()) {
                symlink(target, root.join("etc/alternatives").join(link.file_name()))?;
            }
        }
        for name in ["etc/ld.so.cache", "etc/mke2fs.conf"] {
            let _ = fs::copy(Path::new("/").join(name), root.join(name));
        }
        links
            .iter()
            .try_for_each(|(target, name)| symlink(target, root.join(name)))
    };
    prepare().map_err(Error::host::<std::io::Error>(&root))?;

    let mut builder = Builder {
        root,
        kernel,
        added: HashSet::new(),
        cases: String::new(),
    };
    MODULES
        .iter()
        .try_for_each(|(name, also)| builder.module(name, also))?;
    builder.file("guest/modprobe", builder.modprobe())?;
    builder.file("guest/script", &script.text)?;
    builder.file("init", init(script))?;
    builder.file("etc/passwd", "root:x:0:0::/root:/bin/sh\n")?;
    builder.file("etc/group", "root:x:0:\n")?;
    let pack = r#""$0" find . | "$0" cpio -o -H newc -R 0:0 > ../initrd"#;
    let mut shell = Command::new(busybox);
    output(
        shell
            .args(["sh", "-c", pack])
            .arg(busybox)
            .current_dir(&builder.root),
    )?;
    Ok(folder.join("initrd"))
}
