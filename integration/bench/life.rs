//! Wear levelling over a whole life, of short mounts or of one, and under repeated power cuts.

use cflashfs::{Error, Filesystem, Result};

use crate::harness::{Scratch, figure};
use crate::workloads::{Aged, CHIP};
use crate::{Report, setting};

pub const PARTS: [&str; 3] = ["16M", "256M", "cuts"];

pub fn run(report: &mut Report) {
    report.table("Life | Mounts | Found | Limit");
    for mib in [16, 256] {
        if report.wants(&format!("{mib}M")) {
            for writes_in_a_mount in [1, u64::MAX] {
                let (mounts, used) = wear_out(mib, writes_in_a_mount);
                let cells = format!(
                    "{mib} MiB, worn out | {mounts} | a mean of {used:.1}% of the endurance"
                );
                report.judge(cells, "≥ 90%", used >= 90.0);
            }
        }
    }
    if report.wants("cuts") {
        let mut cuts = 0;
        let wear = Aged::new(CHIP).count(|scratch| {
            // Which of the three fails depends on where the cut falls.
            let script = "for n in $(seq 300); do
                cflashfs mount img mnt -o powercut=3 2> log || { grep -q 'lost power' log; echo cut; continue; }
                dd if=/dev/urandom of=mnt/log bs=16k count=1 conv=fsync && exit 1
                cflashfs umount mnt || true
                grep -q 'lost power' log; echo cut
            done";
            cuts = scratch.sh(script).lines().count();
            scratch.sh("cflashfs check img; cflashfs mount img mnt; date > mnt/log; cflashfs umount mnt");
        });
        let (worst, all) = (wear.worst_block, wear.erases);
        let cells = format!(
            "each cut at its third operation | {cuts} | {all} erases, {worst} of one block"
        );
        report.judge(
            cells,
            "300 cuts, ≤ 15 of one block",
            cuts == 300 && all > 0 && worst <= 15,
        );
    }
}

/// Fills 80% of the chip with cold data, and wears it out by synced writes of 1/512 of it.
/// Gives the mounts, and the mean block's erases as a percentage of the endurance.
fn wear_out(mib: usize, writes_in_a_mount: u64) -> (u64, f64) {
    let (endurance, size): (u32, _) = (setting("ENDURANCE", 100), mib << 20);
    let scratch = Scratch::mounted(&format!(
        "--chip slc-2k --size {mib}M --endurance {endurance}"
    ));
    let cold = size * 8 / 10;
    scratch.sh(&format!(
        "head -c {cold} /dev/urandom > mnt/cold; touch mnt/hot; cflashfs umount mnt"
    ));
    let mut data = vec![0; setting("MOUNT_BYTES", size / 512)];
    let (mut rng, mut mounts, mut writes) = (fastrand::Rng::with_seed(1), 0, 0);
    let most = 2 * u64::from(endurance) * (size / data.len().max(1)) as u64;
    // What a daemon does, without the time that it takes to start one.
    let mut mount = || -> Result<()> {
        let mut fs = Filesystem::open(scratch.path("img"))?;
        mounts += 1;
        for _ in 0..writes_in_a_mount {
            writes += 1;
            assert!(writes < most, "the chip has outlived twice its endurance");
            rng.fill(&mut data);
            fs.write(fs.resolve("/hot")?.inode, 0, &data)?;
            fs.sync()?;
        }
        fs.close()
    };
    let end = std::iter::repeat_with(&mut mount).find_map(Result::err);
    assert!(matches!(end, Some(Error::WornOut)), "{end:?}");
    scratch.sh("cflashfs check img");
    let mean = figure(&scratch.stats("img"), "/wear/mean");
    (mounts, 100.0 * mean / f64::from(endurance))
}
