//! Turns a TOML file into flags, so that both are checked by the same code.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, bail};
use clap::{
    Arg, ArgMatches, Command, ValueEnum,
    error::{ContextKind, ErrorKind},
    parser::ValueSource,
};
use toml::de::{DeTable, DeValue};

use crate::{daemons::DaemonName, text_file};

/// A key of the file, as flags.
struct Setting {
    flag: String,
    line: usize,
    values: Vec<String>,
}

/// Reads a command line, with the file that it names. A fault that is no line's of the file is a
/// [`clap::Error`].
pub fn parse(grammar: Command, mut arguments: Vec<OsString>) -> Result<ArgMatches> {
    let mut root = grammar.clone().ignore_errors(true);
    let given = root.try_get_matches_from_mut(&arguments).unwrap_or_default();
    let found = given.subcommand().and_then(|(name, given)| {
        Some((root.find_subcommand(name)?, given, given.get_one::<PathBuf>("config")?))
    });
    let Some((command, given, path)) = found else {
        return Ok(grammar.try_get_matches_from(arguments)?);
    };
    let settings = read(path, &root, command, given)?;
    let after_command = arguments
        .iter()
        .position(|argument| argument == command.get_name())
        .map_or(arguments.len(), |at| at + 1);
    let flags = settings.iter().flat_map(|setting| {
        let is_switch =
            find(command, &setting.flag).is_some_and(|flag| !flag.get_action().takes_values());
        setting.values.iter().filter(move |value| !is_switch || *value != "false").map(
            move |value| match value.as_str() {
                "true" if is_switch => format!("--{}", setting.flag).into(),
                _ => format!("--{}={value}", setting.flag).into(),
            },
        )
    });
    arguments.splice(after_command..after_command, flags);
    grammar.try_get_matches_from(arguments).map_err(|error| {
        let culprit =
            error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
        match settings
            .iter()
            .find(|setting| culprit.split(' ').next() == Some(&format!("--{}", setting.flag)))
        {
            Some(setting) if error.kind() != ErrorKind::MissingRequiredArgument => {
                anyhow!("{}: line {}: {}", path.display(), setting.line, in_one_line(&error.into()))
            }
            _ => error.into(),
        }
    })
}

/// Without the usage that clap adds to its errors.
pub fn in_one_line(error: &anyhow::Error) -> String {
    let text = format!("{error:#}");
    let cause: Vec<&str> =
        text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
    cause.join(" ").trim_start_matches("error: ").to_owned()
}

/// The daemons that a file is for: those that have a table in it, or else the one that its name or
/// its keys point to.
pub fn daemons_of(path: &Path, root: &Command) -> Result<Vec<DaemonName>> {
    let text = text_file::read(path)?;
    let top = table(path, &text)?;
    let (tables, keys): (Vec<_>, Vec<_>) =
        top.iter().partition(|(_, value)| value.get_ref().is_table());
    let daemons = || DaemonName::value_variants().iter().copied();
    let has_table =
        |daemon: &DaemonName| tables.iter().any(|(name, _)| name.get_ref() == daemon.as_str());
    if daemons().any(|daemon| has_table(&daemon)) {
        return Ok(daemons().filter(has_table).collect());
    }
    let mut flags: Vec<String> =
        keys.iter().map(|(key, _)| key.get_ref().replace('_', "-")).collect();
    flags.retain(|flag| find(root, flag).is_none());
    let known = |name: &str| {
        root.find_subcommand(name)
            .map_or(0, |command| flags.iter().filter_map(|flag| find(command, flag)).count())
    };
    let knows_all = |name: &str| known(name) == flags.len();
    let is_complete = |name: &str| {
        let all = root.find_subcommand(name).into_iter().flat_map(Command::get_arguments);
        let mut required =
            all.filter(|argument| argument.is_required_set()).filter_map(Arg::get_long);
        !flags.is_empty() && required.all(|long| flags.iter().any(|flag| flag == long))
    };
    let candidates = || daemons().filter(|daemon| knows_all(daemon.as_str()));
    let by_name =
        candidates().find(|daemon| path.file_stem().is_some_and(|stem| stem == daemon.as_str()));
    let by_keys = || candidates().find(|daemon| is_complete(daemon.as_str()));
    let nearest = || {
        daemons().rev().max_by_key(|daemon| known(daemon.as_str())).filter(|_| !knows_all("doctor"))
    };
    Ok(by_name.or_else(by_keys).or_else(nearest).into_iter().collect())
}

fn line_at(text: &str, offset: usize) -> usize {
    text[..offset].matches('\n').count() + 1
}

fn table<'a>(path: &Path, text: &'a str) -> Result<DeTable<'a>> {
    DeTable::parse(text).map(toml::Spanned::into_inner).map_err(|error| {
        let line = error.span().map_or(1, |span| line_at(text, span.start));
        anyhow!("{}: line {line}: {}", path.display(), error.message().replace('\n', "; "))
    })
}

fn find<'a>(command: &'a Command, flag: &str) -> Option<&'a Arg> {
    let is_named = |argument: &&Arg| {
        argument.get_long() == Some(flag)
            || argument.get_all_aliases().is_some_and(|names| names.contains(&flag))
    };
    command.get_arguments().find(is_named).filter(|_| !["config", "help"].contains(&flag))
}

/// The keys at the top, and those in the table named after the command. The tables of other
/// commands are skipped.
fn read(
    path: &Path,
    root: &Command,
    command: &Command,
    given: &ArgMatches,
) -> Result<Vec<Setting>> {
    let text = text_file::read(path)?;
    let top = table(path, &text)?;
    // The doctor reads a daemon's keys as that daemon would, and not as its own flags.
    let is_daemons = command.get_name() == "doctor"
        && (given.contains_id("daemon") || !daemons_of(path, root)?.is_empty());
    let mut entries = Vec::new();
    for (key, value) in &top {
        match value.get_ref() {
            DeValue::Table(own) if key.get_ref() == command.get_name() => entries.extend(own),
            DeValue::Table(_) if root.find_subcommand(key.get_ref().as_ref()).is_some() => {}
            _ if is_daemons => {}
            _ => entries.insert(0, (key, value)),
        }
    }
    let mut settings: Vec<Setting> = Vec::new();
    for (key, value) in entries {
        let flag = key.get_ref().replace('_', "-");
        let line = line_at(&text, key.span().start);
        let Some(argument) = find(command, &flag) else {
            // These are given a daemon's file, and take what they can of it.
            if ["doctor", "reset"].contains(&command.get_name()) {
                continue;
            }
            bail!(
                "{}: line {line}: unknown key {:?}; see `trim {} --help`",
                path.display(),
                key.get_ref(),
                command.get_name()
            );
        };
        let values = as_text(value.get_ref()).ok_or_else(|| {
            anyhow!("{}: line {line}: {flag} takes a value or a list of values", path.display())
        })?;
        if given.value_source(argument.get_id().as_str()) != Some(ValueSource::CommandLine) {
            settings.retain(|earlier| earlier.flag != flag);
            settings.push(Setting { flag, line, values });
        }
    }
    Ok(settings)
}

fn as_text(value: &DeValue<'_>) -> Option<Vec<String>> {
    Some(match value {
        DeValue::String(text) => vec![text.trim().to_owned()],
        DeValue::Integer(number) => vec![number.to_string()],
        DeValue::Float(number) => vec![number.to_string()],
        DeValue::Boolean(truth) => vec![truth.to_string()],
        DeValue::Array(items) => {
            items.iter().map(|item| as_text(item.get_ref())).collect::<Option<Vec<_>>>()?.concat()
        }
        _ => return None,
    })
}
