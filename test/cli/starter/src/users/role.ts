export enum Role {
  Member = 'member',
  Admin = 'admin',
}
