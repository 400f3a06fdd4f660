//! Workloads with the data that devices really write. They need sqlite3 and tar.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{Result, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use super::{Rng, Workload};

/// Writes upgrade's tree to standard output.
pub const PACK_TREE: &str = "tar cf - -C /usr include/linux lib/x86_64-linux-gnu/gconv";

pub const WORKLOADS: [Workload; 6] = [
    Workload {
        name: "syslog",
        run: syslog,
        compressible: true,
        limit: Some(157),
    },
    Workload {
        name: "state",
        run: state,
        compressible: true,
        limit: Some(10),
    },
    Workload {
        name: "wal",
        run: |dir, rng, divisor| readings(dir, rng, "wal", 10_000 / divisor as u64),
        compressible: true,
        limit: Some(75),
    },
    Workload {
        name: "journal",
        run: |dir, rng, divisor| readings(dir, rng, "delete", 5_000 / divisor as u64),
        compressible: true,
        limit: Some(84),
    },
    Workload {
        name: "upgrade",
        run: |dir, _, divisor| upgrade(dir, 12 / divisor),
        compressible: true,
        limit: Some(500),
    },
    Workload {
        name: "accounts",
        run: accounts,
        compressible: true,
        limit: Some(183),
    },
];

fn log_line(ms: u64, rng: &mut Rng) -> String {
    let (s, a, b) = (ms / 1000, rng.below(256), rng.below(65_536));
    let event = match rng.below(6) {
        0 => format!(
            "dnsmasq-dhcp[412]: DHCPACK(br0) 192.0.2.{a} 02:00:5e:{:02x}:{:02x}:{a:02x}",
            b >> 8,
            b & 255
        ),
        1 => format!(
            "kernel: [{s:6}.{b:06}] wlan0: rate changed, signal -{} dBm, {} retries",
            40 + a / 6,
            b % 9
        ),
        2 => format!(
            "meter[655]: channel {} reads {}.{:03} kWh, status ok",
            a % 8,
            1000 + s / 90,
            b % 1000
        ),
        3 => format!(
            "httpd[701]: 198.51.100.{a} GET /api/v1/sensors/{} 200 {} bytes in {} ms",
            b % 40,
            b / 7,
            a / 3
        ),
        4 => format!(
            "mqtt[530]: published site/room{}/state, message id {b}, qos 1",
            a % 12
        ),
        _ => format!(
            "sshd[{b}]: connection closed by 203.0.113.{a} port {} [preauth]",
            1024 + rng.below(60_000)
        ),
    };
    let (day, hour, minute) = (1 + s / 86_400, s / 3600 % 24, s / 60 % 60);
    format!(
        "2026-03-{day:02}T{hour:02}:{minute:02}:{:02}.{:03}Z gateway {event}\n",
        s % 60,
        ms % 1000
    )
}

/// 800,000 log lines, synced by two hundreds, rotating over four files of 20,000 lines.
fn syslog(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    let mut ms = 0;
    for round in 0..40 / divisor {
        let path = dir.join(format!("messages.{}", round % 4));
        let (mut file, mut all) = (File::create(&path)?, String::new());
        for _ in 0..100 {
            let start = all.len();
            for _ in 0..200 {
                ms += rng.below(2000);
                all += &log_line(ms, rng);
            }
            file.write_all(&all.as_bytes()[start..])?;
            file.sync_all()?;
        }
        assert!(
            fs::read_to_string(&path)? == all,
            "the log reads back wrong"
        );
    }
    Ok(())
}

/// 1,500 atomic replacements of a JSON file of 300 devices, of which three have changed.
fn state(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    let mut devices: Vec<(u64, u64, u64)> = (0..300)
        .map(|_| (rng.below(u64::MAX), rng.below(5000), 0))
        .collect();
    let (draft, path) = (dir.join("state.tmp"), dir.join("state.json"));
    for tick in 0..1500 / divisor as u64 {
        for _ in 0..3 {
            let device = &mut devices[rng.below(300) as usize];
            (device.1, device.2) = (rng.below(5000), 1_772_000_000 + 60 * tick);
        }
        let mut text = String::from("[\n");
        for (n, (id, value, seen)) in devices.iter().enumerate() {
            let _ = write!(
                text,
                "  {{\n    \"id\": \"{id:016x}\",\n    \"name\": \"sensor.room{}_{n}\",\n    \"value\": {},\n    \
                 \"last_seen\": {seen},\n    \"disabled\": false,\n    \"options\": {{\"precision\": 2}}\n  }},\n",
                n % 12,
                *value as f64 / 100.0
            );
        }
        text += "  null\n]\n";
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        assert!(
            fs::read_to_string(&path)? == text,
            "the state reads back wrong"
        );
    }
    Ok(())
}

/// SQLite: each transaction inserts one reading into an indexed table, which keeps about the newest 4,000.
fn readings(dir: &Path, rng: &mut Rng, mode: &str, rows: u64) -> Result<()> {
    // JFFS2 has no shared mappings, which WAL needs unless the lock is exclusive.
    let lock = if mode == "wal" { "exclusive" } else { "normal" };
    let mut sql = format!(
        "pragma locking_mode={lock}; pragma journal_mode={mode}; pragma synchronous=full;
         create table reading(id integer primary key, sensor text, at integer, value real, note text);
         create index by_sensor on reading(sensor, at);\n"
    );
    for id in 1..=rows {
        let (sensor, value) = (rng.below(40), rng.below(5000) as f64 / 100.0);
        let at = 1_772_000_000 + 10 * id;
        let _ = writeln!(
            sql,
            "insert into reading values({id}, 'sensor.room{sensor}', {at}, {value}, '{{\"unit\":\"C\",\"battery\":{}}}');",
            rng.below(100)
        );
        if id % 500 == 0 {
            let _ = writeln!(sql, "delete from reading where id <= {id} - 4000;");
        }
    }
    sql += "select count(*) from reading; pragma integrity_check;\n";
    sqlite(&dir.join("readings.db"), &sql, rows.min(4000))
}

/// SQLite with a write-ahead log: 40,000 accounts in 6 MiB, and then 5,000 transactions that each
/// move money between two of them, chosen at random.
fn accounts(dir: &Path, rng: &mut Rng, divisor: usize) -> Result<()> {
    const ROWS: u64 = 40_000;
    let mut sql = String::from(
        "pragma locking_mode=exclusive; pragma journal_mode=wal; pragma synchronous=full;
         create table account(id integer primary key, card text, balance integer, seen integer, details text);
         begin;\n",
    );
    for id in 0..ROWS {
        let (card, zone, gate) = (rng.below(u64::MAX), rng.below(9), rng.below(300));
        let plan = ["adult", "student", "senior", "child"][rng.index(4)];
        let details = format!(
            r#"{{"plan":"{plan}","zone":{zone},"last_gate":"station-{gate}","auto_top_up":true,"issued":{},"blocked":false}}"#,
            1_700_000_000 + rng.below(70_000_000)
        );
        let _ = writeln!(
            sql,
            "insert into account values({id}, '{card:016x}', 5000, 1772000000, '{details}');"
        );
    }
    sql += "commit;\n";
    for tick in 0..5000 / divisor {
        let (amount, seen) = (1 + rng.below(900), 1_772_000_000 + 20 * tick);
        sql += "begin;";
        for sign in ['-', '+'] {
            let id = rng.below(ROWS);
            let _ = write!(
                sql,
                "update account set balance = balance {sign} {amount}, seen = {seen} where id = {id};"
            );
        }
        sql += "commit;\n";
    }
    sql += "select sum(balance) from account; pragma integrity_check;\n";
    sqlite(&dir.join("accounts.db"), &sql, 5000 * ROWS)
}

/// Runs `sql`, which must end by printing `expected` and a clean integrity check.
fn sqlite(database: &Path, sql: &str, expected: u64) -> Result<()> {
    let mut sqlite = Command::new("sqlite3")
        .arg(database)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    sqlite.stdin.take().unwrap().write_all(sql.as_bytes())?;
    let printed = sqlite.wait_with_output()?.stdout;
    assert!(
        printed.ends_with(format!("\n{expected}\nok\n").as_bytes()),
        "the database is wrong"
    );
    Ok(())
}

/// Twelve times: remove a tree of headers and shared libraries (about 12 MiB in 1,000 files), and unpack it again.
fn upgrade(dir: &Path, times: usize) -> Result<()> {
    let script = format!(
        "for i in $(seq {times}); do rm -rf include lib; {PACK_TREE} | tar xf -; sync -f .; sync .; done; diff -r include/linux /usr/include/linux"
    );
    assert!(
        Command::new("sh")
            .args(["-ec", &script])
            .current_dir(dir)
            .status()?
            .success(),
        "the tree is wrong"
    );
    Ok(())
}
