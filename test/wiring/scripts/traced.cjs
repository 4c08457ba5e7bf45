const { registerInstrumentations } = require('@opentelemetry/instrumentation');
const { TypeormInstrumentation } = require('@opentelemetry/instrumentation-typeorm');
const {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} = require('@opentelemetry/sdk-trace-node');

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
registerInstrumentations({ instrumentations: [new TypeormInstrumentation()] });

require('./application.cjs')
  .run()
  .then((outcome) => {
    const spans = exporter.getFinishedSpans().map(({ name }) => name);
    console.log(JSON.stringify({ ...outcome, spans }));
  });
