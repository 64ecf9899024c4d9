//! One list of operations gives both the routes and their OpenAPI description, so that the two cannot differ.

use axum::{
    Json, Router,
    body::Bytes,
    extract::{RawPathParams, RawQuery, State, rejection::BytesRejection},
    http::{Method, StatusCode},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, get, on},
};
use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use translator_user::gate::Problem;

use super::{Api, Nothing};

const JSON: &str = "application/json";

pub struct Failure(pub StatusCode, pub String);

pub type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self(status, cause.to_string())
    }

    pub fn bad_request(cause: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(Problem { error: self.1 })).into_response()
    }
}

pub struct Table {
    router: Router<Api>,
    paths: Value,
    schemas: SchemaGenerator,
}

fn parameters<P: DeserializeOwned>(path: &RawPathParams, query: Option<String>) -> Outcome<P> {
    let of_path = serde_urlencoded::to_string(path.iter().collect::<Vec<_>>()).map_err(Failure::bad_request)?;
    serde_urlencoded::from_str(&format!("{of_path}&{}", query.unwrap_or_default()))
        .map_err(|error| Failure::bad_request(format_args!("bad parameter: {error}")))
}

fn body<B: DeserializeOwned>(bytes: Result<Bytes, BytesRejection>) -> Outcome<B> {
    let bytes = bytes.map_err(|rejection| Failure::new(rejection.status(), rejection.body_text()))?;
    serde_json::from_slice(if bytes.trim_ascii().is_empty() { b"{}" } else { &bytes })
        .map_err(|error| Failure::bad_request(format_args!("bad body: {error}")))
}

impl Table {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft2020_12().with(|own| own.definitions_path = "/components/schemas".into());
        Self { router: Router::new(), paths: json!({}), schemas: settings.into_generator() }
    }

    /// `P` takes the parameters of the path and the query, and `B` the body.
    pub fn add<P, B, R, F>(mut self, method: Method, path: &str, summary: &str, handler: fn(Api, P, B) -> F) -> Self
    where
        P: DeserializeOwned + JsonSchema + Send + 'static,
        B: DeserializeOwned + JsonSchema + Send + 'static,
        R: Serialize + JsonSchema,
        F: Future<Output = Outcome<R>> + Send + 'static,
    {
        self.describe::<P, B, R>(&method, path, summary, JSON);
        let serve = move |State(api), path: RawPathParams, RawQuery(query), bytes| async move {
            let (parameters, body) = (parameters(&path, query)?, body(bytes)?);
            handler(api, parameters, body).await.map(|answer| Json(answer).into_response())
        };
        let filter = MethodFilter::try_from(method).expect("the table has only common methods");
        Self { router: self.router.route(path, on(filter, serve)), ..self }
    }

    /// A response without end, with an `R` on each line.
    pub fn add_stream<R: JsonSchema>(mut self, path: &str, summary: &str, serve: MethodRouter<Api>) -> Self {
        self.describe::<Nothing, Nothing, R>(&Method::GET, path, summary, super::history::JSON_LINES);
        Self { router: self.router.route(path, serve), ..self }
    }

    fn describe<P: JsonSchema, B: JsonSchema, R: JsonSchema>(
        &mut self,
        method: &Method,
        path: &str,
        summary: &str,
        media: &str,
    ) {
        let fields = P::json_schema(&mut self.schemas).to_value();
        let parameters = fields["properties"].as_object().into_iter().flatten().map(|(name, schema)| {
            let is_in_path = path.contains(&format!("{{{name}}}"));
            json!({"name": name, "in": if is_in_path { "path" } else { "query" }, "required": is_in_path, "schema": schema})
        });
        let (method, words) = (method.as_str().to_lowercase(), path.replace(['{', '}'], "").replace('/', "_"));
        let mut operation = json!({
            "operationId": format!("{method}{words}"),
            "summary": summary,
            "parameters": parameters.collect::<Vec<_>>(),
            "responses": {
                "200": {"description": "Done", "content": {media: {"schema": self.schemas.subschema_for::<R>()}}},
                "default": {"description": "Not done", "content": {JSON: {"schema": self.schemas.subschema_for::<Problem>()}}},
            },
        });
        if B::schema_id() != Nothing::schema_id() {
            operation["requestBody"] = json!({"content": {JSON: {"schema": self.schemas.subschema_for::<B>()}}});
        }
        self.paths[path][method] = operation;
    }

    pub fn description(&self) -> Value {
        json!({
            "openapi": "3.1.0",
            "info": {"title": "The operator's API of trim's AS", "version": env!("CARGO_PKG_VERSION")},
            "paths": self.paths,
            "security": [{"token": []}, {}],
            "components": {
                "schemas": self.schemas.definitions(),
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        })
    }

    pub fn into_router(self) -> Router<Api> {
        let description = Json(self.description());
        let lost =
            |status| move || async move { Failure::new(status, "an AS has no such operation; see /v1/openapi.json") };
        (self.router.route("/v1/openapi.json", get(|| async { description })))
            .fallback(lost(StatusCode::NOT_FOUND))
            .method_not_allowed_fallback(lost(StatusCode::METHOD_NOT_ALLOWED))
    }
}
