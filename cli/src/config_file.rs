//! Turns a TOML file into flags, so that both are checked by the same code.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, bail};
use clap::{
    Arg, ArgMatches, Command, CommandFactory, Parser,
    error::{ContextKind, ErrorKind},
    parser::ValueSource,
};
use toml::de::{DeTable, DeValue};

use crate::{arguments::Cli, text_file};

/// A key of the file, as flags.
struct Setting {
    flag: String,
    line: usize,
    values: Vec<String>,
}

pub fn parse_arguments() -> Result<Cli> {
    let mut arguments: Vec<OsString> = env::args_os().collect();
    let mut root = Cli::command().ignore_errors(true);
    let given = root.try_get_matches_from_mut(&arguments).unwrap_or_default();
    let found = given
        .subcommand()
        .and_then(|(name, given)| Some((root.find_subcommand(name)?, given, given.get_one::<PathBuf>("config")?)));
    let Some((command, given, path)) = found else {
        return Ok(Cli::parse());
    };
    let settings = read(path, &root, command, given)?;
    let after_command =
        arguments.iter().position(|argument| argument == command.get_name()).map_or(arguments.len(), |at| at + 1);
    let flags = settings.iter().flat_map(|setting| {
        let is_switch = find(command, &setting.flag).is_some_and(|flag| !flag.get_action().takes_values());
        setting.values.iter().filter(move |value| !is_switch || *value != "false").map(move |value| {
            match value.as_str() {
                "true" if is_switch => format!("--{}", setting.flag).into(),
                _ => format!("--{}={value}", setting.flag).into(),
            }
        })
    });
    arguments.splice(after_command..after_command, flags);
    Cli::try_parse_from(arguments).map_err(|error| {
        let culprit = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
        match settings.iter().find(|setting| culprit.split(' ').next() == Some(&format!("--{}", setting.flag))) {
            Some(setting) if error.kind() != ErrorKind::MissingRequiredArgument => {
                let text = error.to_string();
                let cause: Vec<&str> = text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
                anyhow!("{}: line {}: {}", path.display(), setting.line, cause.join(" ").trim_start_matches("error: "))
            }
            _ => error.exit(),
        }
    })
}

fn find<'a>(command: &'a Command, flag: &str) -> Option<&'a Arg> {
    let is_named = |argument: &&Arg| {
        argument.get_long() == Some(flag) || argument.get_all_aliases().is_some_and(|names| names.contains(&flag))
    };
    command.get_arguments().find(is_named).filter(|_| !["config", "help"].contains(&flag))
}

/// The keys at the top, and those in the table named after the command. The tables of other commands are skipped.
fn read(path: &Path, root: &Command, command: &Command, given: &ArgMatches) -> Result<Vec<Setting>> {
    let text = text_file::read(path)?;
    let line_of = |offset: usize| text[..offset].matches('\n').count() + 1;
    let top = DeTable::parse(&text).map_err(|error| {
        anyhow!(
            "{}: line {}: {}",
            path.display(),
            error.span().map_or(1, |span| line_of(span.start)),
            error.message().replace('\n', "; ")
        )
    })?;
    let mut entries = Vec::new();
    for (key, value) in top.get_ref() {
        match value.get_ref() {
            DeValue::Table(own) if key.get_ref() == command.get_name() => entries.extend(own),
            DeValue::Table(_) if root.find_subcommand(key.get_ref().as_ref()).is_some() => {}
            _ => entries.insert(0, (key, value)),
        }
    }
    let mut settings: Vec<Setting> = Vec::new();
    for (key, value) in entries {
        let (flag, line) = (key.get_ref().replace('_', "-"), line_of(key.span().start));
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
        let values = as_text(value.get_ref())
            .ok_or_else(|| anyhow!("{}: line {line}: {flag} takes a value or a list of values", path.display()))?;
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
        DeValue::Array(items) => items.iter().map(|item| as_text(item.get_ref())).collect::<Option<Vec<_>>>()?.concat(),
        _ => return None,
    })
}
