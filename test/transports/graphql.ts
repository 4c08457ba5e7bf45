import { ApolloServerPluginUsageReportingDisabled } from '@apollo/server/plugin/disabled';
import { ApolloDriver } from '@nestjs/apollo';
import { GraphQLModule } from '@nestjs/graphql';
import { listen, type Stage } from './stage';

export async function serveGraphql(stage: Stage, providers: unknown[], options = {}) {
  const module = GraphQLModule.forRoot({
    driver: ApolloDriver,
    autoSchemaFile: !('typeDefs' in options),
    playground: false,
    plugins: [ApolloServerPluginUsageReportingDisabled()],
    ...options,
  } as any);
  const { app, port } = await listen(stage, { imports: [module], providers });
  const ask = async (query: string): Promise<any> => {
    const request = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ query }),
    };
    return (await fetch(`http://127.0.0.1:${port}/graphql`, request)).json();
  };
  return { app, port, ask };
}
