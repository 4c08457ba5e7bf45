require('./application.cjs')
  .run()
  .then((outcome) => console.log(JSON.stringify(outcome)));
