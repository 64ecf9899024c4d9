//! Adjusts the JSON schemas that the API's description is made from.

use schemars::Schema;

/// Lists an enum's names under `enum`, as released. With comments on its variants, it would become
/// a `oneOf`, from which generators make other client types.
pub(crate) fn as_plain_enum(schema: &mut Schema) {
    let Some(variants) = schema.remove("oneOf") else { return };
    let names = variants.as_array().into_iter().flatten().map(|variant| variant["const"].clone());
    schema.insert("type".to_owned(), "string".into());
    schema.insert("enum".to_owned(), names.collect());
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_enum_with_comments_stays_a_list_of_names() {
        let schema = schemars::schema_for!(crate::media::Side).to_value();
        assert_eq!(schema["enum"].to_string(), r#"["a","b"]"#);
        assert!(schema["type"] == "string" && schema["oneOf"].is_null());
    }
}
