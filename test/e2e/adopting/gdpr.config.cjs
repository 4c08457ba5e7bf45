const { releaseAt } = require('./releases.cjs');

const { engine, dataSource } = releaseAt(...JSON.parse(process.env.RELEASE));
module.exports = { engine, dataSources: [dataSource] };
