//! One list of operations gives both the routes and their OpenAPI description, so that the two
//! cannot differ.

use axum::{
    Json, Router,
    body::Bytes,
    extract::{RawPathParams, State},
    http::{Method, StatusCode, Uri},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, get, on},
};
use daemon_support::{http::Problem, limits::MAX_BODY_LEN};
use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    failure::{Failure, Outcome},
    model::Nothing,
    state::Api,
};

const JSON: &str = "application/json";
pub const JSON_LINES: &str = "application/x-ndjson";

/// What any operation may answer, besides success.
const FAILURES: [(&str, &str); 11] = [
    ("400", "A parameter or the body breaks a rule, or is not known"),
    ("401", "The token is missing or wrong"),
    (
        "403",
        "The AS has no token, and the request comes from a browser or from a user outside its \
         --local-group",
    ),
    ("404", "There is no such session, binding or translator"),
    ("408", "The body did not arrive in time"),
    ("409", "The state of the session, the binding or the translator does not allow it"),
    ("413", "The body is too long"),
    ("429", "This source has tried too many wrong tokens"),
    ("502", "The translator does not answer"),
    ("503", "The AS stands still, or has too many connections or long answers open"),
    ("504", "The order stands, but has not been followed yet"),
];

/// What an operation gives when it succeeds.
pub trait Answer {
    type Body: JsonSchema;
    const IS_PAGE: bool = false;

    fn respond(self, uri: &Uri) -> Response;
}

impl<T: Serialize + JsonSchema> Answer for T {
    type Body = T;

    fn respond(self, _: &Uri) -> Response {
        Json(self).into_response()
    }
}

pub struct Table {
    router: Router<Api>,
    paths: Value,
    schemas: SchemaGenerator,
}

fn parameters<P: DeserializeOwned>(path: &RawPathParams, query: Option<&str>) -> Outcome<P> {
    let of_path = serde_urlencoded::to_string(path.iter().collect::<Vec<_>>())
        .map_err(Failure::bad_request)?;
    serde_urlencoded::from_str(&format!("{of_path}&{}", query.unwrap_or_default()))
        .map_err(|error| Failure::bad_request(format_args!("bad parameter: {error}")))
}

/// An optional parameter is left out, and is never null.
fn without_null(mut schema: Value) -> Value {
    if let Some(types) = schema["type"].as_array() {
        schema["type"] = types.iter().find(|name| *name != "null").cloned().unwrap_or_default();
    }
    schema
}

fn body<B: DeserializeOwned>(bytes: &[u8]) -> Outcome<B> {
    serde_json::from_slice(if bytes.trim_ascii().is_empty() { b"{}" } else { bytes })
        .map_err(|error| Failure::bad_request(format_args!("bad body: {error}")))
}

impl Table {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|own| own.definitions_path = "/components/schemas".into());
        Self { router: Router::new(), paths: json!({}), schemas: settings.into_generator() }
    }

    /// `P` takes the parameters of the path and the query, and `B` the body.
    pub fn add<P, B, R, F>(
        mut self,
        method: Method,
        path: &str,
        summary: &str,
        handler: fn(Api, P, B) -> F,
    ) -> Self
    where
        P: DeserializeOwned + JsonSchema + Send + 'static,
        B: DeserializeOwned + JsonSchema + Send + 'static,
        R: Answer,
        F: Future<Output = Outcome<R>> + Send + 'static,
    {
        let operation = self.describe::<P, B, R::Body>(&method, path, summary, JSON);
        if R::IS_PAGE {
            let description = "With rel=\"next\", if there are more";
            let link = json!({"description": description, "schema": {"type": "string"}});
            operation["responses"]["200"]["headers"] = json!({"Link": link});
        }
        let serve = move |State(api), path: RawPathParams, uri: Uri, bytes: Bytes| async move {
            let parameters = parameters(&path, uri.query())?;
            let body = body(&bytes)?;
            handler(api, parameters, body).await.map(|answer| answer.respond(&uri))
        };
        let filter = MethodFilter::try_from(method).expect("the table has only common methods");
        Self { router: self.router.route(path, on(filter, serve)), ..self }
    }

    /// A response without end, with an `R` on each line.
    pub fn add_stream<R: JsonSchema>(
        mut self,
        path: &str,
        summary: &str,
        serve: MethodRouter<Api>,
    ) -> Self {
        self.describe::<Nothing, Nothing, R>(&Method::GET, path, summary, JSON_LINES);
        Self { router: self.router.route(path, serve), ..self }
    }

    fn describe<P: JsonSchema, B: JsonSchema, R: JsonSchema>(
        &mut self,
        method: &Method,
        path: &str,
        summary: &str,
        media: &str,
    ) -> &mut Value {
        let fields = P::json_schema(&mut self.schemas).to_value();
        let properties = fields["properties"].as_object().into_iter().flatten();
        let parameters = properties.map(|(name, schema)| {
            let is_in_path = path.contains(&format!("{{{name}}}"));
            let place = if is_in_path { "path" } else { "query" };
            let schema = without_null(schema.clone());
            json!({"name": name, "in": place, "required": is_in_path, "schema": schema})
        });
        let method = method.as_str().to_lowercase();
        let words = path.replace(['{', '}'], "").replace('/', "_");
        let success = json!({media: {"schema": self.schemas.subschema_for::<R>()}});
        let problem = json!({JSON: {"schema": self.schemas.subschema_for::<Problem>()}});
        let mut operation = json!({
            "operationId": format!("{method}{words}"),
            "summary": summary,
            "parameters": parameters.collect::<Vec<_>>(),
            "responses": {
                "200": {"description": "Done", "content": success},
                "default": {"description": "Not done", "content": problem},
            },
        });
        for (status, _) in FAILURES {
            operation["responses"][status] =
                json!({"$ref": format!("#/components/responses/{status}")});
        }
        if B::schema_id() != Nothing::schema_id() {
            let content = json!({JSON: {"schema": self.schemas.subschema_for::<B>()}});
            let is_required = B::json_schema(&mut self.schemas).get("required").is_some();
            operation["requestBody"] = json!({"required": is_required, "content": content});
        }
        self.paths[path][&method] = operation;
        &mut self.paths[path][&method]
    }

    pub fn description(&self) -> Value {
        let rules = format!(
            "A request may have only the parameters that its operation lists, each once. A body \
             is JSON of at most {MAX_BODY_LEN} bytes. A request's head, and then its body, must \
             each arrive within 10 s."
        );
        let reference = format!("#/components/schemas/{}", Problem::schema_name());
        let problem = json!({JSON: {"schema": {"$ref": reference}}});
        let failures = FAILURES
            .map(|(status, cause)| (status, json!({"description": cause, "content": problem})));
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "The operator's API of trim's AS",
                "description": rules,
                "version": env!("CARGO_PKG_VERSION"),
            },
            "paths": self.paths,
            "security": [{"token": []}, {}],
            "components": {
                "schemas": self.schemas.definitions(),
                "responses": Value::from_iter(failures),
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        })
    }

    pub fn into_router(self) -> Router<Api> {
        let description = Json(self.description());
        let unknown = |status| {
            move || async move {
                Failure::new(status, "an AS has no such operation; see /v1/openapi.json")
            }
        };
        (self.router.route("/v1/openapi.json", get(|| async { description })))
            .fallback(unknown(StatusCode::NOT_FOUND))
            .method_not_allowed_fallback(unknown(StatusCode::METHOD_NOT_ALLOWED))
    }
}
