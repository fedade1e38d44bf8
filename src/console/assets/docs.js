// The API reference: Swagger UI, showing the service's own OpenAPI document.

Reflect.get(globalThis, "SwaggerUIBundle")({
  url: "/openapi.json",
  dom_id: "#reference",
  deepLinking: true,
  filter: true,
  defaultModelsExpandDepth: 0,
  // Its default would send the document's address to another host.
  validatorUrl: null,
});
