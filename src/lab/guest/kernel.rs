//! Finds a Linux kernel with modules for a guest: an installed one, or one that apt can fetch.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::lab::programs::output;
use crate::{Error, Result};

/// Names a folder with `boot/vmlinuz-VERSION` and `lib/modules/VERSION`, which is then used.
const VARIABLE: &str = "FLASHLAB_KERNEL";
/// Kernels for clouds leave this module out, and a guest would be of little use without it.
const WANTED: &str = "nandsim";
const METAPACKAGES: [&str; 2] = ["linux-image-amd64", "linux-image-generic"];

pub struct Kernel {
    pub image: PathBuf,
    /// Each module's file, by its name with underscores.
    modules: HashMap<String, PathBuf>,
}

/// A module's bytes, and the modules that must be loaded before it.
pub struct Module {
    pub bytes: Vec<u8>,
    pub needs: Vec<String>,
}

fn list_modules(folder: &Path, modules: &mut HashMap<String, PathBuf>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            list_modules(&entry.path(), modules);
        } else if let Some((name, _)) = entry.file_name().to_string_lossy().split_once(".ko") {
            modules.insert(name.replace('-', "_"), entry.path());
        }
    }
}

fn cache() -> Result<PathBuf> {
    let home = || Some(std::env::home_dir()?.join(".cache"));
    let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let cache = cache.filter(|path| path.is_absolute()).or_else(home);
    let cache = cache.ok_or(Error::Invalid("HOME is not set".into()))?;
    Ok(cache.join("cflashfs"))
}

/// The packages with a kernel or its modules that `package` depends on.
fn kernel_packages(package: &str) -> Vec<String> {
    let mut ask = Command::new("apt-cache");
    let text = output(ask.args(["depends", package]).env("LC_ALL", "C")).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let names = text
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "));
    let kinds = ["linux-image-", "linux-modules-", "linux-binary-"];
    let names = names.filter(|name| kinds.iter().any(|kind| name.starts_with(kind)));
    names.map(String::from).collect()
}

/// Unpacks the distribution's kernel as `root`. It installs nothing, and needs no rights.
fn fetch(cache: &Path, root: &Path) -> Result<()> {
    let mut packages: Vec<_> = METAPACKAGES.into_iter().flat_map(kernel_packages).collect();
    packages.extend(packages.clone().iter().flat_map(|it| kernel_packages(it)));
    packages.sort();
    packages.dedup();
    if packages.is_empty() {
        return Err(Error::Invalid(format!(
            "no readable one in /boot has {WANTED}, and apt knows none; {VARIABLE} can name one"
        )));
    }
    let (names, place) = (packages.join(" and "), root.display());
    let _ = writeln!(
        std::io::stderr(),
        "note: unpacking {names} in {place}, once"
    );
    let folder = tempfile::tempdir_in(cache).map_err(Error::host(cache))?;
    let mut download = Command::new("apt-get");
    output(
        download
            .arg("download")
            .args(&packages)
            .current_dir(&folder),
    )?;
    let files = fs::read_dir(&folder).map_err(Error::host(folder.path()))?;
    let unpacked = folder.path().join("root");
    for file in files.flatten().collect::<Vec<_>>() {
        output(
            Command::new("dpkg-deb")
                .arg("-x")
                .args([&file.path(), &unpacked]),
        )?;
    }
    let _ = fs::remove_dir_all(root);
    fs::rename(&unpacked, root).map_err(Error::host(root))
}

impl Kernel {
    /// A readable kernel under `root` that has the wanted module.
    fn under(root: &Path) -> Option<Self> {
        let folders = ["lib/modules", "usr/lib/modules"].map(|it| fs::read_dir(root.join(it)));
        let mut versions: Vec<_> = folders.into_iter().flatten().flatten().flatten().collect();
        versions.sort_by_key(|version| version.file_name());
        versions.iter().rev().find_map(|version| {
            let name = format!("boot/vmlinuz-{}", version.file_name().display());
            let images = [root.join(name), version.path().join("vmlinuz")];
            let image = images.into_iter().find(|image| File::open(image).is_ok())?;
            let mut modules = HashMap::new();
            list_modules(&version.path().join("kernel"), &mut modules);
            modules
                .contains_key(WANTED)
                .then_some(Self { image, modules })
        })
    }

    pub fn find() -> Result<Self> {
        let none =
            |root: &Path| Error::Invalid(format!("{} has none with {WANTED}", root.display()));
        if let Some(root) = std::env::var_os(VARIABLE).map(PathBuf::from) {
            return Self::under(&root).ok_or_else(|| none(&root));
        }
        if let Some(installed) = Self::under(Path::new("/")) {
            return Ok(installed);
        }
        let cache = cache()?;
        let (root, lock) = (cache.join("kernel"), cache.join("kernel.lock"));
        let lock = fs::create_dir_all(&cache).and_then(|()| File::create(lock));
        let lock = lock.map_err(Error::host(&cache))?;
        lock.lock().map_err(Error::host(&cache))?;
        if let Some(fetched) = Self::under(&root) {
            return Ok(fetched);
        }
        fetch(&cache, &root)?;
        Self::under(&root).ok_or_else(|| none(&root))
    }

    /// `None` if the kernel has no such module, which may then be built in.
    pub fn module(&self, name: &str) -> Result<Option<Module>> {
        let Some(path) = self.modules.get(name) else {
            return Ok(None);
        };
        let bytes = match path.extension().and_then(|end| end.to_str()) {
            Some("xz") => output(Command::new("xz").arg("-dc").arg(path))?,
            Some("gz") => output(Command::new("gzip").arg("-dc").arg(path))?,
            Some("zst") => File::open(path)
                .and_then(zstd::decode_all)
                .map_err(Error::host(path))?,
            _ => fs::read(path).map_err(Error::host(path))?,
        };
        // The module's own notes say so. An unpacked kernel has no `modules.dep` to ask.
        let mut notes = bytes.split(|&byte| byte == 0);
        let needs = notes.find_map(|note| note.strip_prefix(b"depends="));
        let needs = String::from_utf8_lossy(needs.unwrap_or_default()).replace('-', "_");
        let needs = needs.split_terminator(',').map(String::from).collect();
        Ok(Some(Module { bytes, needs }))
    }
}
