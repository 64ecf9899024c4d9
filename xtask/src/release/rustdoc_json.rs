//! Joins rustdoc's descriptions of two crates, as if the items of one were defined in the other.

use std::{collections::HashMap, fs, path::Path};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// The `crate_id` of the crate that is described.
const OWN_CRATE: u64 = 0;
/// The fields of an item under which a number is not the id of an item.
const WITHOUT_IDS: [&str; 3] = ["attrs", "crate_id", "span"];

/// One crate in rustdoc's JSON. Its numbers for items and for other crates are its own.
#[derive(Serialize, Deserialize)]
pub struct Description {
    root: u64,
    index: HashMap<u64, Value>,
    /// Where each item is defined, for those of other crates too.
    paths: HashMap<u64, Summary>,
    external_crates: HashMap<u64, Value>,
    #[serde(flatten)]
    other_fields: Map<String, Value>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Summary {
    crate_id: u64,
    path: Vec<String>,
    kind: String,
}

impl Summary {
    /// What is the same for one item in the descriptions of all crates.
    fn identity(&self) -> (&[String], &str) {
        (&self.path, &self.kind)
    }
}

impl Description {
    pub fn read(path: &Path) -> Result<Self> {
        serde_json::from_slice(&fs::read(path)?)
            .with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        Ok(fs::write(path, serde_json::to_vec(self)?)?)
    }

    pub fn re_exports_from(&self, other: &Self) -> bool {
        let name = other.paths.get(&other.root).and_then(|root| root.path.first());
        self.index
            .values()
            .filter(|item| item["visibility"] == "public")
            .filter_map(|item| self.paths.get(&item["inner"]["use"]["id"].as_u64()?))
            .any(|target| target.path.first() == name)
    }

    /// Takes over all items of `other`, and makes the references to them lead there. They become
    /// public only where this crate re-exports them.
    pub fn inline(&mut self, other: &Self) {
        let first_id = self.index.keys().chain(self.paths.keys()).max().map_or(0, |id| id + 1);
        let first_crate = self.external_crates.keys().max().map_or(0, |id| id + 1);
        let new_crate = |id: u64| if id == OWN_CRATE { id } else { id + first_crate };

        let moved = self.ids_in(other);
        for item in self.index.values_mut() {
            change_ids(item, &|id| moved.get(&id).map_or(id, |theirs| theirs + first_id));
        }
        for (id, item) in &other.index {
            let mut item = item.clone();
            change_ids(&mut item, &|id| id + first_id);
            item["crate_id"] = item["crate_id"].as_u64().map(new_crate).into();
            self.index.insert(id + first_id, item);
        }
        for (id, summary) in &other.paths {
            let summary = Summary { crate_id: new_crate(summary.crate_id), ..summary.clone() };
            self.paths.insert(id + first_id, summary);
        }
        for (id, external) in &other.external_crates {
            self.external_crates.insert(new_crate(*id), external.clone());
        }
    }

    /// For each item of `other` that this crate refers to, its id here and its id there.
    fn ids_in(&self, other: &Self) -> HashMap<u64, u64> {
        let defined_there: HashMap<_, u64> = other
            .paths
            .iter()
            .filter(|(_, summary)| summary.crate_id == OWN_CRATE)
            .map(|(id, summary)| (summary.identity(), *id))
            .collect();
        self.paths
            .iter()
            .filter_map(|(id, summary)| Some((*id, *defined_there.get(&summary.identity())?)))
            .collect()
    }
}

fn change_ids(value: &mut Value, change: &impl Fn(u64) -> u64) {
    match value {
        Value::Number(id) => *value = id.as_u64().map(change).into(),
        Value::Array(values) => values.iter_mut().for_each(|value| change_ids(value, change)),
        Value::Object(fields) => {
            for (name, field) in fields {
                if !WITHOUT_IDS.contains(&name.as_str()) {
                    change_ids(field, change);
                }
            }
        }
        Value::Null | Value::Bool(_) | Value::String(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn description(name: &str, items: &[Value], side_id: u64, side_crate: u64) -> Description {
        let index: Map<_, _> =
            items.iter().map(|item| (item["id"].to_string(), item.clone())).collect();
        let side = json!({"crate_id": side_crate, "path": ["new", "Side"], "kind": "enum"});
        let all = json!({
            "root": 0,
            "index": index,
            "paths": {
                "0": {"crate_id": 0, "path": [name], "kind": "module"},
                side_id.to_string(): side,
            },
            "external_crates": {},
        });
        serde_json::from_str(&all.to_string()).unwrap()
    }

    #[test]
    fn a_re_export_leads_to_the_moved_enum_and_its_variants() {
        let re_export =
            json!({"id": 1, "crate_id": 0, "visibility": "public", "inner": {"use": {"id": 2}}});
        let mut old = description("old", &[re_export], 2, 9);
        let side = json!({"id": 1, "crate_id": 0, "inner": {"enum": {"variants": [2]}}});
        let variant = json!({"id": 2, "crate_id": 0, "name": "A", "span": {"begin": [7, 1]}});
        let new = description("new", &[side, variant], 1, 0);
        assert!(old.re_exports_from(&new) && !new.re_exports_from(&old));

        old.inline(&new);
        let item = |id: &Value| &old.index[&id.as_u64().unwrap()];
        let side = item(&old.index[&1]["inner"]["use"]["id"]);
        let variant = item(&side["inner"]["enum"]["variants"][0]);
        assert_eq!(side["crate_id"], OWN_CRATE);
        assert_eq!((&variant["name"], &variant["span"]["begin"]), (&json!("A"), &json!([7, 1])));
    }
}
