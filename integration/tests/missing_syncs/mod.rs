//! `flashlab crash`: the bugs that it must find, its models, and its command line.

mod command;
mod programs;
mod real_ext4;
mod rules;

use serde_json::Value;

use crate::harness::Scratch;

impl Scratch {
    /// Writes a shell script that ends at its first failure.
    fn script(&self, name: &str, body: &str) {
        self.sh(&format!(
            "cat > {name} <<'SCRIPT'\n#!/bin/sh -e\n{body}\nSCRIPT\nchmod +x {name}"
        ));
    }

    /// The report of `flashlab crash`, whose status must agree with it.
    #[track_caller]
    fn crash(&self, arguments: &str) -> Value {
        let outcome = self
            .start(&format!("flashlab crash --json {arguments}"))
            .finish();
        let report: Value =
            serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:#?}"));
        assert_eq!(
            outcome.status,
            Some(i32::from(!findings(&report).is_empty())),
            "{outcome:#?}"
        );
        report
    }
}

/// Each finding's path, cause and advice.
fn findings(report: &Value) -> Vec<[&str; 3]> {
    let findings = report["findings"].as_array().unwrap().iter();
    findings
        .map(|finding| ["path", "cause", "advice"].map(|key| finding[key].as_str().unwrap()))
        .collect()
}
