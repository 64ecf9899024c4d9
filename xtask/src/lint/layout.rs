//! The rules for a line of Rust that rustfmt does not enforce.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};

use crate::checkout::workspace;

const MAX_COLUMNS: usize = 100;

#[derive(Debug, PartialEq)]
enum Violation {
    LongLine,
    TupleAssignment,
}

impl Violation {
    fn cure(&self) -> String {
        match self {
            Self::LongLine => format!("break this line, which is over {MAX_COLUMNS} columns"),
            Self::TupleAssignment => "give each variable a statement of its own".to_owned(),
        }
    }
}

pub fn check() -> Result<()> {
    let mut count = 0;
    for file in rust_files(workspace())? {
        for (line, violation) in violations(&fs::read_to_string(&file)?) {
            eprintln!("{}:{line}: {}", file.strip_prefix(workspace())?.display(), violation.cure());
            count += 1;
        }
    }
    ensure!(count == 0, "{count} lines break the rules of layout");
    Ok(())
}

fn rust_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_dir() && name != "target" && !name.starts_with('.') {
            files.extend(rust_files(&entry.path())?);
        } else if name.ends_with(".rs") {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

/// Each with the number of its line.
fn violations(source: &str) -> Vec<(usize, Violation)> {
    let mut found = Vec::new();
    let mut rest = source;
    for (number, line) in (1..).zip(source.split_inclusive('\n')) {
        if line.trim_end().chars().count() > MAX_COLUMNS {
            found.push((number, Violation::LongLine));
        }
        if !line.trim().is_empty() && starts_with_tuple_assignment(rest) {
            found.push((number, Violation::TupleAssignment));
        }
        rest = &rest[line.len()..];
    }
    found
}

/// Whether the statement has a tuple on both sides. One with `else` tests a pattern, and passes.
fn starts_with_tuple_assignment(code: &str) -> bool {
    let code = code.trim_start();
    after_tuple(code.strip_prefix("let ").unwrap_or(code))
        .and_then(|rest| rest.strip_prefix(" ="))
        .and_then(|value| after_tuple(value.trim_start()))
        .is_some_and(|rest| rest.starts_with([';', ',']))
}

/// What follows the tuple that `code` starts with, if it starts with one.
fn after_tuple(code: &str) -> Option<&str> {
    let inside = code.strip_prefix('(')?;
    let mut depth = 0;
    let mut has_comma = false;
    for (at, character) in inside.char_indices() {
        match character {
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' if depth == 0 => return has_comma.then(|| &inside[at + 1..]),
            ')' | ']' | '}' => depth -= 1,
            ',' if depth == 0 => has_comma = true,
            _ => {}
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_tuple_on_both_sides_is_a_tuple_assignment() {
        for (code, is_one) in [
            ("    (self.a, b) = (f(1, 2), y);", true),
            ("let (a, mut b) =\n    (x, y);", true),
            ("let (a, b) = pair();", false),
            ("let (a, b) = (f(x, y)).split();", false),
            ("let (Some(a), Some(b)) = (x, y) else { return };", false),
            ("(a, b) == (x, y)", false),
            ("(a, b) => (x, y),", false),
        ] {
            assert_eq!(starts_with_tuple_assignment(code), is_one, "{code}");
        }
    }

    #[test]
    fn columns_are_characters_and_lines_count_from_one() {
        let source = format!("{}\n{}\n", "é".repeat(100), "x".repeat(101));
        assert_eq!(violations(&source), [(2, Violation::LongLine)]);
    }
}
