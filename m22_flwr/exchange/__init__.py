"""Messages in flight, whatever API carries them. ARCHITECTURE.md follows one through these files.

global_model  a message's arrays, as both sides name them
instructions  what the server tells a node about its reply
answers       what a node tells the server, beside its payload
sketched      a reply's section for the tensors that are sketched
server/       the table of transfers, their tries, the checks on a reply, the sum
node/         from a blob to a model, and from a trained model to a payload
"""
